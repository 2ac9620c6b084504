"""A linear layer applied to one decoded token, with all of a CPU's cores. `benchmarks/decode.py` measures the gain.

The norm, the squared ReLU and a linear layer's call, each of which the installed package makes cheaper.

Gradients for the norm and the squared ReLU that are taken from their outputs, which the next layer keeps anyway.

A hook may write to those outputs, so they are handed on as copies. Only a private name of torch makes such a copy
free, and so this file does not travel: importing the package installs it. `benchmarks/memory.py` measures each gain.

The Transformer block that the backbone, the attractor and the baselines are made of.
"""

import math
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn
from torch.nn import functional as F
from torch.overrides import TorchFunctionMode
from transformers import initialization as init

from .configuration_common import DecoderConfig
from .private_apis import copy_on_write

_MIN_WEIGHTS = 2**18  # below this, starting threads costs more than it saves


def project(layer: nn.Module, hidden: Tensor) -> Tensor:
    """`layer(hidden)`, hooks and all. No subclass of `nn.Linear` does this, as quantizers replace that type only."""
    if type(layer) is not nn.Linear or layer.in_features * layer.out_features < _MIN_WEIGHTS:
        return layer(hidden)
    if torch.is_grad_enabled() or torch.compiler.is_compiling() or hidden.shape[:-1] != (1, 1):
        return layer(hidden)
    # Autocast remembers the cast of a weight, and not that of its slices.
    if not hidden.is_cpu or hidden.dtype != torch.float32 or torch.is_autocast_enabled("cpu"):
        return layer(hidden)
    with _SlicedProducts():
        return layer(hidden)


class _SlicedProducts(TorchFunctionMode):
    """Decoding is bound by reading the weights, which on some CPUs torch's matrix-vector product does with one core."""

    def __torch_function__(self, function: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if function is not F.linear or len(args) != 3 or type(args[1]) is not nn.Parameter or args[2] is not None:
            return function(*args, **kwargs or {})
        hidden, weight, _ = args
        parts = math.gcd(len(weight), 4 * 2 ** (torch.get_num_threads() - 1).bit_length())
        return torch.bmm(hidden.expand(parts, 1, -1), weight.unflatten(0, (parts, -1)).mT).view(1, 1, -1)


def _is_eager(hidden: Tensor) -> bool:
    """A compiler fuses the plain formulas and chooses what to keep, and `torch.func` needs them."""
    return not torch.compiler.is_compiling() and torch.func.debug_unwrap(hidden) is hidden


def squared_relu(hidden: Tensor) -> Tensor:
    if hidden.requires_grad and _is_eager(hidden):
        return copy_on_write(_SquaredRelu.apply(hidden))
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
        if is_trained:
            return normalized(hidden, weight, constants, dtype)
        unit, _ = unit_and_size(hidden, constants)
        unit = unit if weight is None else unit.mul_(weight)
        return unit if unit.dtype == dtype else unit.to(dtype)


def unit_and_size(hidden: Tensor, constants: NormConstants) -> tuple[Tensor, Tensor]:
    size = torch.linalg.vector_norm(hidden, dim=-1, keepdim=True).hypot(constants.least_size)
    return constants.zeros.addcdiv(hidden, size, value=hidden.shape[-1] ** 0.5), size


_LEAST_WEIGHT = 1e-18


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


MLP_SCALE = 0.5  # applied where a block adds the MLP's output, at no cost


def at_least_float32(tensor: Tensor) -> Tensor:
    return tensor if tensor.dtype in (torch.float32, torch.float64) else tensor.float()


class Scale(nn.Module):
    """A learned factor for each channel."""

    def __init__(self, width: int) -> None:
        super().__init__()
        self.weight = nn.Parameter(torch.ones(width))

    def reset_parameters(self) -> None:
        init.ones_(self.weight)

    def forward(self, hidden: Tensor) -> Tensor:
        return hidden * self.weight


class RMSNorm(Scale):
    def __init__(self, config: DecoderConfig) -> None:
        super().__init__(config.hidden_size)
        self.eps = config.rms_norm_eps
        self._normalize = Normalizer(config.hidden_size, self.eps)

    def forward(self, hidden: Tensor) -> Tensor:
        hidden, weight = at_least_float32(hidden), self.weight
        return self._normalize(
            hidden, weight if weight.dtype == hidden.dtype else weight.to(hidden.dtype), weight.dtype
        )


class MLP(nn.Module):
    def __init__(self, config: DecoderConfig) -> None:
        super().__init__()
        assert config.intermediate_size is not None
        self.up_proj = nn.Linear(config.hidden_size, config.intermediate_size, bias=False)
        self.down_proj = nn.Linear(config.intermediate_size, config.hidden_size, bias=False)

    def forward(self, hidden: Tensor) -> Tensor:
        return project(self.down_proj, squared_relu(project(self.up_proj, hidden)))
