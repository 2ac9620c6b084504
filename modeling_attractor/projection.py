"""A linear layer applied to a decoded token: in one operator, and on a CPU with all cores."""

import math
from typing import TypeGuard

import torch
from torch import Tensor, nn

_MIN_WEIGHTS = 2**18  # below this, starting threads costs more than it saves


def project(layer: nn.Module, hidden: Tensor, scale: float = 1.0) -> Tensor:
    """`scale * layer(hidden)`. This is no subclass of `nn.Linear` because quantizers replace that exact type only."""
    if hidden.ndim == 3 and hidden.shape[1] == 1 and _is_plain(layer) and not _casts(hidden):
        weight = layer.weight
        if len(hidden) == 1 and hidden.is_cpu and weight.numel() >= _MIN_WEIGHTS and weight.dtype == torch.float32:
            return _sliced_product(weight, hidden, scale)
        if scale != 1:  # with beta=0, the first argument gives only a shape
            return torch.addmm(hidden[:, 0, :1], hidden[:, 0], weight.T, beta=0, alpha=scale)[:, None]
    return layer(hidden) if scale == 1 else scale * layer(hidden)


def _sliced_product(weight: Tensor, hidden: Tensor, scale: float) -> Tensor:
    """Decoding is bound by reading the weights, which on some CPUs torch's matrix-vector product does with one core."""
    parts = math.gcd(len(weight), 4 * 2 ** (torch.get_num_threads() - 1).bit_length())
    slices = weight.unflatten(0, (parts, -1)).mT
    return torch.baddbmm(hidden[..., :1], hidden.expand(parts, 1, -1), slices, beta=0, alpha=scale).view(1, 1, -1)


def _casts(hidden: Tensor) -> bool:
    """Autocast remembers the cast of a weight, and not that of its transpose."""
    return torch.is_autocast_enabled(hidden.device.type)


def _is_plain(layer: nn.Module) -> TypeGuard[nn.Linear]:
    """An adapter, a hook, a quantized or an offloaded weight all need the layer's own call."""
    return (
        not (torch.is_grad_enabled() or torch.compiler.is_compiling())
        and type(layer) is nn.Linear
        and type(layer.weight) is nn.Parameter
        and layer.bias is None
        and not (layer._forward_hooks or layer._forward_pre_hooks or "forward" in vars(layer))
    )
