"""Lists the checks with their limits, runs them, and describes the machine that they ran on.

Most figures are the relative error between two computations that must agree. `collectives` counts the tensors that
arrived wrong from other processes. The two `_time` figures are an Attractor model's time divided by a plain
Transformer's. A launcher is a program that starts several processes, such as `accelerate launch`.
"""

import logging
import math
import platform
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import distributed

from attractor_eval.processes import from_all_processes
from modeling_attractor.gradients import GRADIENTS

from ..loop.hardware import device_name
from ..loop.run_folder import library_versions
from . import numerics, speed, training_runs

_MAX_ERROR_CHARACTERS = 500


class Check(NamedTuple):
    """A check measures one figure on a device, and compares it with a limit.

    Attributes:
        name: The name that the report shows.
        measure: A function that returns the figure. It raises `CheckUnavailable` if the machine cannot run it.
        limit: The largest figure that passes.
        needs_processes: Whether the check is skipped unless a launcher has started several processes.
    """

    name: str
    measure: Callable[[torch.device], float]
    limit: float
    needs_processes: bool = False


CHECKS = (
    Check("causality", numerics.causality_error, 1e-6),
    Check("cache", numerics.cache_error, 1e-4),
    *(Check(f"gradient_{mode}", partial(numerics.gradient_error, mode), 1e-3) for mode in GRADIENTS),
    Check("blocks", numerics.blocks_error, 1e-4),
    Check("mixed_precision", numerics.mixed_precision_error, 0.1),
    Check("compile", numerics.compile_error, 1e-3),
    Check("flex_attention", partial(numerics.attention_kernel_error, "flex_attention"), 0.1),
    Check("flash_attention", partial(numerics.attention_kernel_error, "flash_attention_2"), 0.1),
    Check("data_parallel", numerics.data_parallel_error, 1e-3),
    Check("resume", training_runs.resume_error, 1e-3),
    Check("collectives", training_runs.count_wrong_collectives, 0, needs_processes=True),
    Check("sharding", training_runs.sharding_error, 1e-3, needs_processes=True),
    # The Attractor model applies 13 layers where the plain model applies 8, so these ratios are expected above 1.
    Check("training_time", speed.training_time_ratio, 4),
    Check("decoding_time", speed.decoding_time_ratio, 4),
)


def run_checks(device: torch.device) -> Iterator[dict[str, Any]]:
    """Runs every check. Under a launcher, every process must call this function.

    Args:
        device: The device to check.

    Yields:
        The outcome of each check as soon as it is known. With several processes, it is the worst of theirs. It has the
        check's `name` and `limit`, the measured `figure` or None, and a `status` of "passed", "failed" or "skipped".
        If there is no figure, its `detail` says why.
    """
    # Some checks train a model, and the log of those runs would bury the outcomes.
    logger = logging.getLogger("attractor_training")
    previous_level = logger.level
    logger.setLevel(logging.ERROR)
    try:
        for check in CHECKS:
            outcomes = from_all_processes(_run_check(check, device))
            yield max(outcomes, key=_severity)
    finally:
        logger.setLevel(previous_level)


def _run_check(check: Check, device: torch.device) -> dict[str, Any]:
    """Runs one check in this process, and returns its outcome."""

    def outcome(status: str, figure: float | None = None, detail: str = "") -> dict[str, Any]:
        """Builds this check's outcome, in the form that `run_checks` yields."""
        return {"name": check.name, "status": status, "figure": figure, "limit": check.limit, "detail": detail}

    if check.needs_processes and not distributed.is_initialized():
        return outcome("skipped", detail="needs several processes")
    try:
        figure = check.measure(device)
    except numerics.CheckUnavailable as reason:
        return outcome("skipped", detail=str(reason))
    except Exception as error:  # Any error is a finding, and the remaining checks should still run.
        message = f"{type(error).__name__}: {error}"
        return outcome("failed", detail=message[:_MAX_ERROR_CHARACTERS])
    # A figure that is NaN fails this comparison too.
    return outcome("passed" if figure <= check.limit else "failed", figure)


def _severity(outcome: dict[str, Any]) -> tuple[bool, float]:
    """Returns a key by which a failure sorts above any other outcome, and a larger figure above a smaller one."""
    return outcome["status"] == "failed", outcome["figure"] or -math.inf


def describe_machine(device: torch.device) -> dict[str, Any]:
    """Says what the checks run on. Under a launcher, every process must call this function.

    Args:
        device: The device that is checked.

    Returns:
        The name of the `device`, the number of `processes`, the operating `system`, and the libraries' `versions`.
    """
    return {
        "device": device_name(device),
        "processes": len(from_all_processes(None)),
        "system": platform.platform(),
        "versions": library_versions(),
    }
