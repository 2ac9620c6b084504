"""A linear layer applied to one decoded token, with all of a CPU's cores. `benchmarks/decode.py` measures the gain."""

import math
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn import functional as F
from torch.overrides import TorchFunctionMode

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
