"""Gradients for the norm and the squared ReLU that are taken from their outputs, which the next layer keeps anyway.

A hook may write to those outputs, so they are handed on as copies. Only a private name of torch makes such a copy
free, and so this file does not travel: importing the package installs it. `benchmarks/memory.py` measures each gain.
"""

from typing import Any

import torch
from torch import Tensor
from torch.nn import functional as F

from .common_private_switches import copy_on_write
from .lm_activations import NormConstants, unit_and_size

_LEAST_WEIGHT = 1e-18


def squared_relu(hidden: Tensor) -> Tensor:
    return copy_on_write(_SquaredRelu.apply(hidden))


def normalized(hidden: Tensor, weight: Tensor | None, constants: NormConstants, dtype: torch.dtype) -> Tensor:
    unit, _, weighted = _Norm.apply(hidden, weight, constants, dtype)
    return unit if weight is None else copy_on_write(weighted)


class _SquaredRelu(torch.autograd.Function):
    """Without it, a step at `140m` needs 1.13 times the memory in bfloat16, and 1.28 in float32."""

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


def _divisible(weight: Tensor) -> Tensor:
    return torch.where(weight.abs() < _LEAST_WEIGHT, _LEAST_WEIGHT, weight)


class _Norm(torch.autograd.Function):
    """Without it, a step at `140m` needs 1.36 times the memory on a CPU.

    What it keeps are outputs, so that its backward pass can be differentiated in turn.
    """

    @staticmethod
    def forward(
        ctx: Any, hidden: Tensor, weight: Tensor | None, constants: NormConstants, dtype: torch.dtype
    ) -> tuple[Tensor, Tensor, Tensor | None]:
        unit, size = unit_and_size(hidden, constants)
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
