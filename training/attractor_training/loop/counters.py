"""What a piece of work really takes: time, FLOPs by torch's counter, and memory by its allocator."""

import time
from collections.abc import Callable
from contextlib import nullcontext
from itertools import accumulate
from typing import Any

import torch
from torch.nn.attention import SDPBackend, sdpa_kernel
from torch.utils.flop_counter import FlopCounterMode


class _TotalOnly(nullcontext):
    """Replaces the counter's hooks on each module, which do not allow the nested backward pass of an adjoint."""

    parents = frozenset({"Global"})


def _addmm_flops(_sum: torch.Size, left: torch.Size, right: torch.Size, **_: Any) -> int:
    return 2 * left.numel() * right[1]


def counted_flops(work: Callable[[], Any]) -> int:
    """Attention is run unfused, which the counter sees on every device. So its masked half counts too."""
    counter = FlopCounterMode(display=False, custom_mapping={torch.ops.aten.addmm_: _addmm_flops})
    counter.mod_tracker = _TotalOnly()  # type: ignore[assignment]
    with sdpa_kernel(SDPBackend.MATH), counter:
        work()
    return counter.get_total_flops()


def allocated_peak(work: Callable[[], Any], device: torch.device) -> int:
    """Bytes above what was allocated before."""
    if device.type != "cpu":
        torch.accelerator.reset_peak_memory_stats(device)
        before = torch.accelerator.memory_allocated(device)
        work()
        return torch.accelerator.max_memory_allocated(device) - before
    with torch.autograd.profiler.profile(profile_memory=True) as profile:
        work()
    assert profile.kineto_results is not None
    events = sorted((e.start_ns(), e.nbytes()) for e in profile.kineto_results.events() if e.name() == "[memory]")
    return max(accumulate(change for _, change in events))


def seconds_of(action: Callable[[], Any], device: torch.device) -> float:
    began = time.perf_counter()
    action()
    if device.type != "cpu":
        torch.accelerator.synchronize(device)
    return time.perf_counter() - began
