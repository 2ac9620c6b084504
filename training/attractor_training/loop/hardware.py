"""What this machine is fast at."""

import ctypes
import os
import platform
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import accelerate.state
import torch

from attractor_hub.loading import best_device

_M_TRIM_THRESHOLD, _M_MMAP_MAX = -1, -4


def training_device() -> torch.device:
    return torch.device("cpu") if os.environ.get("ACCELERATE_USE_CPU", "").lower() in ("1", "true") else best_device()


def device_name(device: torch.device) -> str:
    name = getattr(torch.get_device_module(device), "get_device_name", lambda _: platform.machine())(device)
    return f"{device} ({name})"


def has_fast_bfloat16(device: torch.device) -> bool:
    """Where bfloat16 is only emulated, it is several times slower than float32."""
    if device.type == "cuda":
        return torch.cuda.is_bf16_supported(including_emulation=False)
    if device.type == "cpu":
        return cpu_has_bfloat16()
    return device.type in ("xpu", "hpu", "xla")


def keep_freed_memory() -> None:
    """Stops glibc from handing each large tensor back to the system, to be faulted in again page by page.

    It holds for the whole process, so commands call it and library functions do not.
    """
    if platform.libc_ver()[0] == "glibc":
        libc = ctypes.CDLL(None)
        libc.mallopt(_M_MMAP_MAX, 0)
        libc.mallopt(_M_TRIM_THRESHOLD, -1)


@contextmanager
def own_accelerator_state() -> Iterator[None]:
    """Accelerate keeps one precision and device for a whole process. Within this, a run has its own."""
    state = accelerate.state
    kinds = (getattr(state, name, None) for name in ("AcceleratorState", "PartialState", "GradientState"))
    shared: list[Any] = [held for kind in kinds if isinstance(held := getattr(kind, "_shared_state", None), dict)]
    before = [dict(held) for held in shared]
    for held in shared:
        held.clear()
    try:
        yield
    finally:
        for held, values in zip(shared, before, strict=True):
            held.clear()
            held.update(values)


def cpu_has_bfloat16() -> bool:
    names = ("_is_avx512_bf16_supported", "_is_amx_tile_supported")
    return any(getattr(torch.cpu, name, bool)() for name in names)
