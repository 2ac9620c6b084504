"""A linear layer applied to a single token on a CPU, with all cores."""

import math

import torch
from torch import Tensor, nn

_MIN_WEIGHTS = 2**18  # below this, starting threads costs more than it saves


def project(layer: nn.Module, hidden: Tensor) -> Tensor:
    """`layer(hidden)`.

    Decoding is bound by how fast the weights are read, and on some CPUs torch's matrix-vector product reads them
    with one core. A batched product over slices of the matrix uses them all. This is no subclass of `nn.Linear`
    because quantizers replace that exact type only.
    """
    if hidden.numel() != hidden.shape[-1] or not hidden.is_cpu or not _is_large_and_plain(layer):
        return layer(hidden)
    weight = layer.get_parameter("weight")
    parts = math.gcd(len(weight), 4 * 2 ** (torch.get_num_threads() - 1).bit_length())
    product = torch.bmm(hidden.reshape(1, 1, -1).expand(parts, 1, -1), weight.unflatten(0, (parts, -1)).mT)
    return product.view(*hidden.shape[:-1], -1)


def _is_large_and_plain(layer: nn.Module) -> bool:
    """An adapter, a hook, a quantized or an offloaded weight all need the layer's own call."""
    return (
        type(layer) is nn.Linear
        and layer.in_features * layer.out_features >= _MIN_WEIGHTS
        and type(layer.weight) is nn.Parameter
        and layer.weight.dtype == torch.float32
        and layer.bias is None
        and not (layer._forward_hooks or layer._forward_pre_hooks or "forward" in vars(layer))
        and not (torch.is_grad_enabled() or torch.compiler.is_compiling())
    )
