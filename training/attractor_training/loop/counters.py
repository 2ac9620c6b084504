"""Measures what a piece of work really takes: time by the clock, FLOPs by torch's counter, memory by its allocator."""

import time
from collections.abc import Callable
from contextlib import nullcontext
from itertools import accumulate
from typing import Any

import torch
from torch.nn.attention import SDPBackend, sdpa_kernel
from torch.utils.flop_counter import FlopCounterMode


def seconds_of(action: Callable[[], Any], device: torch.device) -> float:
    """Times a function.

    Args:
        action: The function, which is called once.
        device: The device that it computes on. The time includes waiting for that device to finish.

    Returns:
        The seconds that it took.
    """
    started = time.perf_counter()
    action()
    if device.type != "cpu":
        torch.accelerator.synchronize(device)
    return time.perf_counter() - started


def counted_flops(work: Callable[[], Any]) -> int:
    """Counts the floating-point operations of a function's matrix products.

    Attention is run unfused, because the counter sees that form on every device. So its masked half counts too.

    Args:
        work: The function, which is called once.

    Returns:
        The number of operations.
    """
    counter = FlopCounterMode(display=False, custom_mapping={torch.ops.aten.addmm_: _in_place_addmm_flops})
    counter.mod_tracker = _NoModuleTracker()  # type: ignore[assignment]
    with sdpa_kernel(SDPBackend.MATH), counter:
        work()
    return counter.get_total_flops()


class _NoModuleTracker(nullcontext):
    """Stands in for the counter's hooks on each module.

    Those break on implicit differentiation, which runs backward passes of its own inside the backward pass.

    The counter adds each operation to the modules that `parents` names. Here that is only its total, "Global".
    """

    parents = frozenset({"Global"})


def _in_place_addmm_flops(_sum_shape: torch.Size, left_shape: torch.Size, right_shape: torch.Size, **_: Any) -> int:
    """Counts `addmm_`, which torch's counter does not know.

    That adds a product of two matrices to a third. Each term of the product takes a multiplication and an addition.
    """
    return 2 * left_shape.numel() * right_shape[1]


def allocated_peak(work: Callable[[], Any], device: torch.device) -> int:
    """Measures the most memory that a function's tensors hold at once.

    Args:
        work: The function, which is called once.
        device: The device whose memory is measured.

    Returns:
        The peak in bytes, above what was allocated before the call.
    """
    if device.type != "cpu":
        torch.accelerator.reset_peak_memory_stats(device)
        allocated_before = torch.accelerator.memory_allocated(device)
        work()
        return torch.accelerator.max_memory_allocated(device) - allocated_before

    # The CPU's allocator keeps no statistics, so its allocations and releases are added up from a profile.
    with torch.autograd.profiler.profile(profile_memory=True) as profile:
        work()
    assert profile.kineto_results is not None
    memory_events = [event for event in profile.kineto_results.events() if event.name() == "[memory]"]
    timeline = sorted((event.start_ns(), event.nbytes()) for event in memory_events)
    return max(accumulate(change for _, change in timeline))
