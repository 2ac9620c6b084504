"""The norm and the squared ReLU. Each takes its gradient from its own output, which the next layer keeps anyway."""

from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn import functional as F

_LEAST_WEIGHT = 1e-18


def _is_eager() -> bool:
    """A compiler fuses the plain formulas and chooses what to keep, and `torch.func` needs them."""
    return not torch.compiler.is_compiling() and not torch._C._are_functorch_transforms_active()


def squared_relu(hidden: Tensor) -> Tensor:
    if hidden.requires_grad and _is_eager():
        return _SquaredRelu.apply(hidden)
    active = hidden.relu()
    return active * active


class _SquaredRelu(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, hidden: Tensor) -> Tensor:
        squared = F.relu(hidden)
        ctx.save_for_backward(squared.mul_(squared))
        return squared

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> Tensor:
        (squared,) = ctx.saved_tensors
        if torch.is_grad_enabled():  # for a second derivative, and the root has none at 0
            return 2 * grad * torch.where(squared > 0, squared, 1).sqrt() * (squared > 0)
        inverse_root = squared.rsqrt()  # on a CPU, `sqrt` is several times slower at 0
        return torch.div(grad, inverse_root, out=inverse_root).mul_(2)


class _Constants(NamedTuple):
    least_size: Tensor
    zeros: Tensor  # a whole row: torch vectorizes a loop that repeats one operand, and not two


class Normalizer:
    """RMS normalization over the last dimension. Accelerators have one kernel for it; on a CPU torch takes six."""

    def __init__(self, width: int, eps: float) -> None:
        self._width, self._eps = width, eps
        self._constants = {
            dtype: _Constants(
                torch.tensor((width * eps) ** 0.5, dtype=dtype, device="cpu"),
                torch.zeros(width, dtype=dtype, device="cpu"),
            )
            for dtype in (torch.float32, torch.float64)
        }

    def __call__(self, hidden: Tensor, weight: Tensor | None, dtype: torch.dtype) -> Tensor:
        """`hidden` and `weight` are at least float32, and the result is of `dtype`."""
        if not (hidden.is_cpu and _is_eager()):
            return F.rms_norm(hidden, (self._width,), weight, self._eps).to(dtype)
        constants = self._constants[hidden.dtype]
        if torch.is_grad_enabled() and (hidden.requires_grad or (weight is not None and weight.requires_grad)):
            unit, _, weighted = _Norm.apply(hidden, weight, constants, dtype)
            # `weighted` may be kept for the backward pass. This copy shares its memory until someone writes to it.
            return unit if weight is None else torch._lazy_clone(weighted)
        unit, _ = _unit_and_size(hidden, constants)
        unit = unit if weight is None else unit.mul_(weight)
        return unit if unit.dtype == dtype else unit.to(dtype)


def _unit_and_size(hidden: Tensor, constants: _Constants) -> tuple[Tensor, Tensor]:
    size = torch.linalg.vector_norm(hidden, dim=-1, keepdim=True).hypot_(constants.least_size)
    return constants.zeros.addcdiv(hidden, size, value=hidden.shape[-1] ** 0.5), size


def _divisible(weight: Tensor) -> Tensor:
    return torch.where(weight.abs() < _LEAST_WEIGHT, _LEAST_WEIGHT, weight)


class _Norm(torch.autograd.Function):
    """What it keeps are outputs, so that its backward pass can be differentiated in turn."""

    @staticmethod
    def forward(
        ctx: Any, hidden: Tensor, weight: Tensor | None, constants: _Constants, dtype: torch.dtype
    ) -> tuple[Tensor, Tensor, Tensor | None]:
        unit, size = _unit_and_size(hidden, constants)
        weighted = None if weight is None else (unit * _divisible(weight)).to(dtype)
        narrow = dtype == torch.float32 and torch.is_autocast_enabled("cpu")
        # At full precision the next layer keeps `weighted` itself, and dividing that gives `unit` back.
        ctx.divides = weight is not None and dtype == hidden.dtype and not narrow
        unit = unit.to(torch.get_autocast_dtype("cpu") if narrow and weight is not None else dtype)
        ctx.save_for_backward(weighted if ctx.divides else unit, size, weight)
        ctx.set_materialize_grads(False)
        return unit, size, weighted

    @staticmethod
    def backward(
        ctx: Any, unit_grad: Tensor | None, size_grad: Tensor | None, weighted_grad: Tensor | None
    ) -> tuple[Tensor | None, ...]:
        kept, size, weight = ctx.saved_tensors
        unit = kept / _divisible(weight) if ctx.divides else kept.to(size.dtype)
        root_width, weight_grad = unit.shape[-1] ** 0.5, None
        if weighted_grad is None:
            grad = torch.zeros_like(unit) if unit_grad is None else unit_grad.to(size.dtype)
        else:
            grad = weighted_grad * weight if unit_grad is None else unit_grad.addcmul(weighted_grad, weight)
            if ctx.needs_input_grad[1]:
                weight_grad = (weighted_grad * unit).flatten(0, -2).sum(0)
        along = (grad * unit).mean(-1, keepdim=True)
        if size_grad is not None:
            along = along - size_grad * size / root_width**2
        return grad.addcmul(unit, along, value=-1).mul_(root_width / size), weight_grad, None, None
