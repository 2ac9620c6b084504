"""The norm, the squared ReLU and a linear layer's call, each of which the installed package makes cheaper."""

from typing import Any, NamedTuple

import torch
from torch import Tensor, nn
from torch.nn import functional as F

lean: Any = None  # the installed package sets this to its versions, which keep less for the backward pass
sliced: Any = None  # and this to its product for one decoded token on a CPU


def project(layer: nn.Module, hidden: Tensor) -> Tensor:
    return sliced(layer, hidden) if sliced else layer(hidden)


def _is_eager(hidden: Tensor) -> bool:
    """A compiler fuses the plain formulas and chooses what to keep, and `torch.func` needs them."""
    return not torch.compiler.is_compiling() and torch.func.debug_unwrap(hidden) is hidden


def squared_relu(hidden: Tensor) -> Tensor:
    if hidden.requires_grad and _is_eager(hidden) and lean:
        return lean.squared_relu(hidden)
    active = hidden.relu()
    return active * active


class NormConstants(NamedTuple):
    least_size: Tensor
    zeros: Tensor  # a whole row: torch vectorizes a loop that repeats one operand, and not two


class Normalizer:
    """RMS normalization over the last dimension. Accelerators have one kernel for it; on a CPU torch takes six."""

    def __init__(self, width: int, eps: float) -> None:
        self._width, self._eps = width, eps
        self._constants = {
            dtype: NormConstants(
                torch.tensor((width * eps) ** 0.5, dtype=dtype, device="cpu"),
                torch.zeros(width, dtype=dtype, device="cpu"),
            )
            for dtype in (torch.float32, torch.float64)
        }

    def __call__(self, hidden: Tensor, weight: Tensor | None, dtype: torch.dtype) -> Tensor:
        """`weight` is at least float32, and the result is of `dtype`."""
        hidden = hidden if hidden.dtype in self._constants else hidden.float()  # FSDP can cast a layer's inputs
        if not (hidden.is_cpu and _is_eager(hidden)):
            return F.rms_norm(hidden, (self._width,), weight, self._eps).to(dtype)
        constants = self._constants[hidden.dtype]
        is_trained = torch.is_grad_enabled() and (hidden.requires_grad or (weight is not None and weight.requires_grad))
        if is_trained and lean:
            return lean.normalized(hidden, weight, constants, dtype)
        unit, _ = unit_and_size(hidden, constants)
        unit = unit if weight is None else unit.mul_(weight)
        return unit if unit.dtype == dtype else unit.to(dtype)


def unit_and_size(hidden: Tensor, constants: NormConstants) -> tuple[Tensor, Tensor]:
    size = torch.linalg.vector_norm(hidden, dim=-1, keepdim=True).hypot(constants.least_size)
    return constants.zeros.addcdiv(hidden, size, value=hidden.shape[-1] ** 0.5), size
