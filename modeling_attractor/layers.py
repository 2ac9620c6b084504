"""The small modules that every Transformer layer here is made of: the RMS norm and the MLP.

The modules come first, and are all that is needed to follow the model. The rest of the file computes the same
formulas at a lower cost:

- `project` spreads a decoded token's matrix product over all cores of a CPU. See `benchmarks/decode.py`.
- `squared_relu`, and `Normalizer` on a CPU, compute their gradients from their outputs, which the next layer keeps
  anyway. So training need not keep their inputs too. See `benchmarks/memory.py`.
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

# The MLP's output is halved. A layer does that in the operation that adds the output to its input, where it is free.
MLP_SCALE = 0.5


def at_least_float32(tensor: Tensor) -> Tensor:
    """Returns `tensor` unchanged if it is float32 or float64, and otherwise as float32."""
    return tensor if tensor.dtype in (torch.float32, torch.float64) else tensor.float()


class Scale(nn.Module):
    """Multiplies each channel by a learned factor.

    Args:
        width: The number of channels.
    """

    def __init__(self, width: int) -> None:
        super().__init__()
        self.weight = nn.Parameter(torch.ones(width))

    def reset_parameters(self) -> None:
        """Sets every factor to 1."""
        init.ones_(self.weight)

    def forward(self, hidden: Tensor) -> Tensor:
        """Returns `hidden`, of the shape (..., width), times the factors."""
        return hidden * self.weight


class RMSNorm(Scale):
    """Divides each token by its root mean square, and multiplies each channel by a learned factor.

    Args:
        config: A configuration with `hidden_size` and `rms_norm_eps`.
    """

    def __init__(self, config: DecoderConfig) -> None:
        super().__init__(config.hidden_size)
        self.eps = config.rms_norm_eps
        self._normalize = Normalizer(config.hidden_size, self.eps)

    def forward(self, hidden: Tensor) -> Tensor:
        """Normalizes `hidden`, of the shape (..., hidden_size), in float32 or wider. It returns the weight's type."""
        hidden = at_least_float32(hidden)
        weight: Tensor = self.weight
        output_dtype = weight.dtype
        if weight.dtype != hidden.dtype:
            weight = weight.to(hidden.dtype)
        return self._normalize(hidden, weight, output_dtype)


class MLP(nn.Module):
    """This is the feed-forward branch of a layer: `down_proj(relu(up_proj(x))²)`.

    Args:
        config: A configuration with `hidden_size` and `intermediate_size`.
    """

    def __init__(self, config: DecoderConfig) -> None:
        super().__init__()
        assert config.intermediate_size is not None
        self.up_proj = nn.Linear(config.hidden_size, config.intermediate_size, bias=False)
        self.down_proj = nn.Linear(config.intermediate_size, config.hidden_size, bias=False)

    def forward(self, hidden: Tensor) -> Tensor:
        """Returns the branch's output, in the shape of `hidden`, which is (batch, length, hidden_size)."""
        activations = squared_relu(project(self.up_proj, hidden))
        return project(self.down_proj, activations)


# ---------------------------------------------------------------------------------------------------------------------
# A linear layer that decodes on all cores of a CPU
# ---------------------------------------------------------------------------------------------------------------------

# For a layer with fewer weights than this, starting threads costs more than it saves.
_MIN_WEIGHTS = 2**18
_SLICES_PER_THREAD = 4  # `_SlicedProducts` aims at this many slices of a weight's rows for each thread.


def project(layer: nn.Module, hidden: Tensor) -> Tensor:
    """Calls a linear layer, and does so with all cores if the input is one decoded token on a CPU.

    This is a function and not a subclass of `nn.Linear`, because quantizers replace only that exact type.

    Args:
        layer: An `nn.Linear`, or whatever has replaced it. Its hooks run as usual.
        hidden: The layer's input.

    Returns:
        `layer(hidden)`.
    """
    if type(layer) is not nn.Linear or layer.in_features * layer.out_features < _MIN_WEIGHTS:
        return layer(hidden)
    if torch.is_grad_enabled() or torch.compiler.is_compiling() or hidden.shape[:-1] != (1, 1):
        return layer(hidden)
    # Autocast remembers its cast of a weight, but would cast the slices of a weight anew in every call.
    if not hidden.is_cpu or hidden.dtype != torch.float32 or torch.is_autocast_enabled("cpu"):
        return layer(hidden)
    with _SlicedProducts():
        return layer(hidden)


class _SlicedProducts(TorchFunctionMode):
    """Within this mode, `F.linear` multiplies by slices of the weight, as one batched product.

    Decoding is limited by reading the weights. On some CPUs, torch's matrix-vector product reads them with one core,
    while a batched product uses them all.
    """

    def __torch_function__(self, function: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        """Slices an `F.linear` with a plain weight and no bias, and runs any other torch function as it is."""
        is_linear_without_bias = function is F.linear and len(args) == 3 and args[2] is None
        if not is_linear_without_bias or type(args[1]) is not nn.Parameter:
            return function(*args, **(kwargs or {}))
        hidden, weight, _ = args
        # The slices must be equal, and a power of two is the likeliest to divide the number of rows.
        threads_as_power_of_two = 2 ** (torch.get_num_threads() - 1).bit_length()
        num_slices = math.gcd(len(weight), _SLICES_PER_THREAD * threads_as_power_of_two)
        slices = weight.unflatten(0, (num_slices, -1))
        return torch.bmm(hidden.expand(num_slices, 1, -1), slices.mT).view(1, 1, -1)


# ---------------------------------------------------------------------------------------------------------------------
# An activation and a norm that keep less for the backward pass
# ---------------------------------------------------------------------------------------------------------------------

# The norm's backward pass divides by its weight, so a weight that is smaller than this counts as this.
_SMALLEST_WEIGHT = 1e-18


def _runs_eagerly(hidden: Tensor) -> bool:
    """Returns whether this file's own autograd functions may be used on `hidden`.

    They are not used under `torch.compile`, which fuses the plain formulas, or under `torch.func`, which needs those.
    `torch.func` shows itself by wrapping the tensor.
    """
    return not torch.compiler.is_compiling() and torch.func.debug_unwrap(hidden) is hidden


def squared_relu(hidden: Tensor) -> Tensor:
    """Returns relu(hidden)², element by element."""
    if hidden.requires_grad and _runs_eagerly(hidden):
        # The backward pass needs the output, and a hook may write to it. So the caller gets a copy, which is free.
        return copy_on_write(_SquaredRelu.apply(hidden))
    positive = hidden.relu()
    return positive * positive


class _SquaredRelu(torch.autograd.Function):
    """Computes relu(x)² and keeps only that output, since the derivative is twice its square root.

    Without this, a training step of the 140m preset needs 1.13 times the memory in bfloat16, and 1.28 times in float32.
    """

    @staticmethod
    def forward(ctx: Any, hidden: Tensor) -> Tensor:
        """Returns relu(hidden)²."""
        output = F.relu(hidden)
        output.mul_(output)
        ctx.save_for_backward(output)
        return output

    @staticmethod
    def backward(ctx: Any, output_grad: Tensor) -> Tensor:
        """Returns the gradient of the input, which is 2 · √output · output_grad."""
        (output,) = ctx.saved_tensors
        if torch.is_grad_enabled():
            # This gradient will be differentiated again, and the square root has no derivative at 0.
            return 2 * output_grad * torch.where(output > 0, output, 1).sqrt() * (output > 0)
        inverse_root = output.rsqrt()  # On a CPU, `sqrt` is several times slower at 0.
        return torch.div(output_grad, inverse_root, out=inverse_root).mul_(2)


class _NormConstants(NamedTuple):
    """These tensors are made once, so that a norm on a CPU needs few operations.

    Args:
        smallest_norm: √(width · eps), which is what the RMS norm's eps amounts to in a Euclidean norm.
        zeros: (width,). It is a whole row, because torch vectorizes a loop that repeats one operand, but not two.
    """

    smallest_norm: Tensor
    zeros: Tensor


class Normalizer:
    """Applies RMS normalization over the last dimension.

    On an accelerator this is `F.rms_norm`, which has one kernel there. On a CPU that function takes six operations and
    keeps much for the backward pass, so this class has its own.

    Args:
        width: The size of the last dimension.
        eps: What is added to the mean square before its root is taken.
    """

    def __init__(self, width: int, eps: float) -> None:
        self._width = width
        self._eps = eps
        self._constants = {}
        for dtype in (torch.float32, torch.float64):
            smallest_norm = torch.tensor((width * eps) ** 0.5, dtype=dtype, device="cpu")
            self._constants[dtype] = _NormConstants(smallest_norm, torch.zeros(width, dtype=dtype, device="cpu"))

    def __call__(self, hidden: Tensor, weight: Tensor | None, dtype: torch.dtype) -> Tensor:
        """Normalizes each token.

        Args:
            hidden: (..., width).
            weight: (width,), in float32 or wider. The result is multiplied by it, unless it is None.
            dtype: The type of the result.

        Returns:
            The result, in the shape of `hidden`.
        """
        if hidden.dtype not in self._constants:  # FSDP can cast a layer's inputs to half precision.
            hidden = hidden.float()
        if not (hidden.is_cpu and _runs_eagerly(hidden)):
            return F.rms_norm(hidden, (self._width,), weight, self._eps).to(dtype)

        constants = self._constants[hidden.dtype]
        if torch.is_grad_enabled() and (hidden.requires_grad or (weight is not None and weight.requires_grad)):
            return normalized(hidden, weight, constants, dtype)
        output, _ = _divide_by_rms(hidden, constants)
        if weight is not None:
            output.mul_(weight)
        return output if output.dtype == dtype else output.to(dtype)


def _divide_by_rms(hidden: Tensor, constants: _NormConstants) -> tuple[Tensor, Tensor]:
    """Returns each token divided by its root mean square, and the token's Euclidean norm with eps included."""
    norm = torch.linalg.vector_norm(hidden, dim=-1, keepdim=True).hypot(constants.smallest_norm)
    unit = constants.zeros.addcdiv(hidden, norm, value=hidden.shape[-1] ** 0.5)
    return unit, norm


def normalized(hidden: Tensor, weight: Tensor | None, constants: _NormConstants, dtype: torch.dtype) -> Tensor:
    """Applies the RMS norm on a CPU, with a backward pass that needs little memory.

    Args:
        hidden: (..., width), in float32 or wider.
        weight: (width,). The result is multiplied by it, unless it is None.
        constants: The tensors that a `Normalizer` has made for this width and for the type of `hidden`.
        dtype: The type of the result.

    Returns:
        The result, in the shape of `hidden`.
    """
    unit, _, weighted = _RMSNorm.apply(hidden, weight, constants, dtype)
    # The backward pass may need `weighted`, and a hook may write to it. So the caller gets a copy, which is free.
    return unit if weight is None else copy_on_write(weighted)


def _nonzero(weight: Tensor) -> Tensor:
    """Returns the weight with its vanishing entries replaced, so that it can be divided by."""
    return torch.where(weight.abs() < _SMALLEST_WEIGHT, _SMALLEST_WEIGHT, weight)


class _RMSNorm(torch.autograd.Function):
    """Computes the RMS norm without keeping its input.

    Without this, a training step of the 140m preset needs 1.36 times the memory on a CPU. Every tensor that it computes
    and keeps is also an output, so that its backward pass can be differentiated in turn.
    """

    @staticmethod
    def forward(
        ctx: Any, hidden: Tensor, weight: Tensor | None, constants: _NormConstants, dtype: torch.dtype
    ) -> tuple[Tensor, Tensor, Tensor | None]:
        """Returns the tokens at unit RMS, their Euclidean norms, and the unit tokens times any weight."""
        unit, norm = _divide_by_rms(hidden, constants)
        weighted = None if weight is None else (unit * _nonzero(weight)).to(dtype)

        autocast_will_round = dtype == torch.float32 and torch.is_autocast_enabled("cpu")
        # At full precision the next layer keeps `weighted` itself, and dividing that by the weight gives `unit` back.
        ctx.keeps_weighted = weight is not None and dtype == hidden.dtype and not autocast_will_round
        if autocast_will_round and weight is not None:
            unit = unit.to(torch.get_autocast_dtype("cpu"))  # It is only for the backward pass, at half the memory.
        else:
            unit = unit.to(dtype)
        ctx.save_for_backward(weighted if ctx.keeps_weighted else unit, norm, weight)
        ctx.set_materialize_grads(False)
        return unit, norm, weighted

    @staticmethod
    def backward(
        ctx: Any, unit_grad: Tensor | None, norm_grad: Tensor | None, weighted_grad: Tensor | None
    ) -> tuple[Tensor | None, ...]:
        """Returns the gradients of the input and the weight. An output that was not used has None as its gradient."""
        kept, norm, weight = ctx.saved_tensors
        unit = kept / _nonzero(weight) if ctx.keeps_weighted else kept.to(norm.dtype)
        root_width = unit.shape[-1] ** 0.5

        # `grad` is all the gradient that reaches `unit`, directly and through `weighted`.
        weight_grad = None
        if weighted_grad is None:
            grad = torch.zeros_like(unit) if unit_grad is None else unit_grad.to(norm.dtype)
        else:
            grad = weighted_grad * weight if unit_grad is None else unit_grad.addcmul(weighted_grad, weight)
            if ctx.needs_input_grad[1]:
                weight_grad = (weighted_grad * unit).flatten(0, -2).sum(0)

        # Stretching a token does not change `unit`, so the part of the gradient along the token is taken out.
        radial_part = (grad * unit).mean(-1, keepdim=True)
        if norm_grad is not None:
            radial_part = radial_part - norm_grad * norm / root_width**2
        hidden_grad = grad.addcmul(unit, radial_part, value=-1).mul_(root_width / norm)
        return hidden_grad, weight_grad, None, None
