"""A linear layer applied to a decoded token: in one operator, and on a CPU with all cores."""

import math

import torch
from torch import Tensor, nn
from torch.nn import functional as F
from torch.nn.modules.module import _has_any_global_hook

_MIN_WEIGHTS = 2**18  # below this, starting threads costs more than it saves


def project(layer: nn.Module, hidden: Tensor, scale: float = 1.0) -> Tensor:
    """`scale * layer(hidden)`. This is no subclass of `nn.Linear` because quantizers replace that exact type only."""
    shape = hidden.shape
    if torch.is_grad_enabled() or len(shape) != 3 or shape[1] != 1 or (weight := _plain_weight(layer)) is None:
        return layer(hidden) if scale == 1 else scale * layer(hidden)
    if weight.numel() >= _MIN_WEIGHTS and shape[0] == 1 and weight.is_cpu and weight.dtype == torch.float32:
        return _sliced_product(weight, hidden, scale)
    if scale == 1:
        return F.linear(hidden, weight)
    rows = hidden.squeeze(1)
    return torch.addmm(rows[:, :1], rows, weight.t(), beta=0, alpha=scale).unsqueeze(1)  # beta=0 ignores the first


def has_input_hooks(layer: nn.Module) -> bool:
    """Whether a hook sees the input of this layer, or of one that an adapter wraps. It may write to it."""
    return bool(_has_any_global_hook()) or any(part._forward_pre_hooks for part in layer.modules())


def _sliced_product(weight: Tensor, hidden: Tensor, scale: float) -> Tensor:
    """Decoding is bound by reading the weights, which on some CPUs torch's matrix-vector product does with one core."""
    parts = math.gcd(len(weight), 4 * 2 ** (torch.get_num_threads() - 1).bit_length())
    slices = weight.unflatten(0, (parts, -1)).mT
    return torch.baddbmm(hidden[..., :1], hidden.expand(parts, 1, -1), slices, beta=0, alpha=scale).view(1, 1, -1)


def _plain_weight(layer: nn.Module) -> Tensor | None:
    """None where the layer's own call is needed: for an adapter, a hook, a quantized or an offloaded weight.

    Also under autocast, which remembers the cast of a weight and not that of its transpose.
    """
    if type(layer) is not nn.Linear or torch.compiler.is_compiling() or torch._C._is_any_autocast_enabled():
        return None
    parameters = layer._parameters  # a module's own lookup is slow
    is_hooked = layer._forward_hooks or layer._forward_pre_hooks or "forward" in vars(layer) or _has_any_global_hook()
    weight = parameters.get("weight")
    return weight if type(weight) is nn.Parameter and parameters["bias"] is None and not is_hooked else None
