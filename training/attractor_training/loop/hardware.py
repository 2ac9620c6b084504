"""What this machine is fast at."""

import ctypes
import os
import platform

import torch

from attractor_hub.loading import best_device
from modeling_attractor.common_private_switches import cpu_has_bfloat16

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
