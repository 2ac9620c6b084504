"""Runs every check, and says what they ran on."""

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
from . import numerics, runs


class Check(NamedTuple):
    name: str
    measure: Callable[[torch.device], float]
    limit: float  # the largest figure that passes
    needs_processes: bool = False


CHECKS = (
    Check("causality", numerics.causality, 1e-6),
    Check("cache", numerics.cache, 1e-4),
    *(Check(f"gradient_{mode}", partial(numerics.gradient, mode), 1e-3) for mode in GRADIENTS),
    Check("blocks", numerics.blocks, 1e-4),
    Check("mixed_precision", numerics.mixed_precision, 0.1),
    Check("compile", numerics.compiled, 1e-3),
    Check("flex_attention", partial(numerics.kernel, "flex_attention"), 0.1),
    Check("flash_attention", partial(numerics.kernel, "flash_attention_2"), 0.1),
    Check("data_parallel", numerics.data_parallel, 1e-3),
    Check("resume", runs.resume, 1e-3),
    Check("collectives", runs.collectives, 0, needs_processes=True),
    Check("sharding", runs.sharding, 1e-3, needs_processes=True),
    # Ours applies 13 layers in place of 8.
    Check("training_time", partial(runs.time_ratio, True), 4),
    Check("decoding_time", partial(runs.time_ratio, False), 4),
)


def _outcome(check: Check, device: torch.device) -> dict[str, Any]:
    entry = {"name": check.name, "status": "skipped", "figure": None, "limit": check.limit, "detail": ""}
    if check.needs_processes and not distributed.is_initialized():
        return entry | {"detail": "needs several processes"}
    try:
        figure = check.measure(device)
    except numerics.Unavailable as lack:
        return entry | {"detail": str(lack)}
    except Exception as error:  # whatever it is, it belongs in the report
        return entry | {"status": "failed", "detail": f"{type(error).__name__}: {error}"[:500]}
    return entry | {"status": "passed" if figure <= check.limit else "failed", "figure": figure}


def run_checks(device: torch.device) -> Iterator[dict[str, Any]]:
    """Of several processes, each check reports the worst."""
    logger = logging.getLogger("attractor_training")
    level = logger.level
    logger.setLevel(logging.ERROR)
    try:
        for check in CHECKS:
            outcomes = from_all_processes(_outcome(check, device))
            yield max(outcomes, key=lambda each: (each["status"] == "failed", each["figure"] or -math.inf))
    finally:
        logger.setLevel(level)


def machine(device: torch.device) -> dict[str, Any]:
    return {
        "device": device_name(device),
        "processes": len(from_all_processes(None)),
        "system": platform.platform(),
        "versions": library_versions(),
    }
