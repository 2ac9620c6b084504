"""Finds the device to train on and what it is fast at, and manages two settings that hold for a whole process.

Those settings are whether the memory allocator keeps freed memory, and Accelerate's global state.
"""

import ctypes
import os
import platform
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import accelerate.state
import torch

from attractor_hub.loading import best_device

# These are parameters of glibc's `mallopt`, as its malloc.h numbers them.
_M_TRIM_THRESHOLD = -1
_M_MMAP_MAX = -4

# Each of these classes of Accelerate keeps the state of all its instances in one dictionary.
_ACCELERATE_STATE_CLASSES = ("AcceleratorState", "PartialState", "GradientState")


def training_device() -> torch.device:
    """Returns the best device of this machine, or the CPU if `accelerate launch --cpu` asked for it."""
    if os.environ.get("ACCELERATE_USE_CPU", "").lower() in ("1", "true"):
        return torch.device("cpu")
    return best_device()


def device_name(device: torch.device) -> str:
    """Names `device` for a report, such as "cuda (NVIDIA H100)" or "cpu (x86_64)"."""
    backend = torch.get_device_module(device)
    product = backend.get_device_name(device) if hasattr(backend, "get_device_name") else platform.machine()
    return f"{device} ({product})"


def has_fast_bfloat16(device: torch.device) -> bool:
    """Tells whether `device` computes in bfloat16 natively. Emulated, it is several times slower than float32."""
    if device.type == "cuda":
        return torch.cuda.is_bf16_supported(including_emulation=False)
    if device.type == "cpu":
        return _cpu_has_bfloat16()
    return device.type in ("xpu", "hpu", "xla")


def _cpu_has_bfloat16() -> bool:
    """Asks torch for the CPU's bfloat16 instructions. Its probes are private, so a missing one counts as no."""
    probes = ("_is_avx512_bf16_supported", "_is_amx_tile_supported")
    return any(hasattr(torch.cpu, probe) and getattr(torch.cpu, probe)() for probe in probes)


def keep_freed_memory() -> None:
    """Stops glibc from handing each large tensor back to the system, only to fault it in again page by page.

    This holds for the whole process, so commands call it and library functions do not.
    """
    libc_name, _version = platform.libc_ver()
    if libc_name == "glibc":
        libc = ctypes.CDLL(None)
        libc.mallopt(_M_MMAP_MAX, 0)  # Large blocks come from the heap, and not from mappings of their own.
        libc.mallopt(_M_TRIM_THRESHOLD, -1)  # The heap never shrinks.


@contextmanager
def own_accelerator_state() -> Iterator[None]:
    """Within this, an `Accelerator` starts afresh. The caller's own state is put back afterwards.

    Accelerate keeps one precision and one device for a whole process. Without this, a second run in the same process
    could not choose others, and a run would change those of the program that called it.
    """
    shared_states: list[dict[str, Any]] = []
    for class_name in _ACCELERATE_STATE_CLASSES:
        state_class = getattr(accelerate.state, class_name, None)
        shared_state = getattr(state_class, "_shared_state", None)
        if isinstance(shared_state, dict):
            shared_states.append(shared_state)

    backups = [dict(shared_state) for shared_state in shared_states]
    for shared_state in shared_states:
        shared_state.clear()
    try:
        yield
    finally:
        for shared_state, backup in zip(shared_states, backups, strict=True):
            shared_state.clear()
            shared_state.update(backup)
