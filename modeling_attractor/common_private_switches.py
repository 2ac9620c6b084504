"""The one place that uses private names of torch or Accelerate. It does not travel with a saved model.

Each does without its switch where a later version has dropped it, and puts back what it changed.
"""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from importlib import import_module
from typing import Any

import torch
from torch import Tensor

# The adjoint runs backward through one graph several times, so that graph must keep its buffers. And a solve meets each
# layer in several forms: first pass, later passes, and with gradients.
_COMPILER_SETTINGS = {
    "torch._functorch.config": ("donated_buffer", False),
    "torch._dynamo.config": ("recompile_limit", 32),
}


def copy_on_write(tensor: Tensor) -> Tensor:
    """A copy that shares its memory until someone writes to it."""
    can_share = hasattr(torch, "_lazy_clone") and (tensor.is_cpu or tensor.is_cuda)
    return torch._lazy_clone(tensor) if can_share else tensor.clone()


@contextmanager
def compiler_settings() -> Iterator[None]:
    """What compiled layers need inside a solve."""
    with ExitStack() as stack:
        for module, (name, value) in _COMPILER_SETTINGS.items():
            try:
                config = import_module(module)
                # A limit that the user has raised stays.
                stack.enter_context(config.patch({name: value and max(value, getattr(config, name))}))
            except (ImportError, AttributeError):
                continue
        yield


@contextmanager
def own_accelerator_state() -> Iterator[None]:
    """Accelerate keeps one precision and device for a whole process. Within this, a run has its own."""
    state = import_module("accelerate.state")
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
