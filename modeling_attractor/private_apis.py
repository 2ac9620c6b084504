"""Wraps the private names of torch that the models use. No other file uses any.

This file is saved with a model, and so may run under a later torch than it was written for. Each function therefore
still runs if its private name has gone. It then makes an ordinary copy, or leaves the setting as it is.
"""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress

import torch
from torch import Tensor

# A solve, which iterates a few layers to a fixed point, runs each compiled layer in several forms: in its first
# iteration, in later ones, and with gradients. Each is compiled anew, so torch's limit on recompiling is raised.
_RECOMPILE_LIMIT = 32


def copy_on_write(tensor: Tensor) -> Tensor:
    """Returns a copy of `tensor` that shares its memory until either is written to, or else an ordinary copy.

    A layer whose backward pass needs its own output returns such a copy, so that a hook may write to it.

    Args:
        tensor: The tensor to copy.
    """
    can_share = hasattr(torch, "_lazy_clone") and (tensor.is_cpu or tensor.is_cuda)
    return torch._lazy_clone(tensor) if can_share else tensor.clone()


@contextmanager
def compiler_settings() -> Iterator[None]:
    """Sets what `torch.compile` needs for layers inside a solve, and restores the old settings afterwards."""
    with ExitStack() as stack:
        with suppress(ImportError, AttributeError):
            from torch._functorch import config as autograd_config

            # The implicit gradient backpropagates through one graph several times, so that must keep its buffers.
            stack.enter_context(autograd_config.patch(donated_buffer=False))
        with suppress(ImportError, AttributeError):
            from torch._dynamo import config as dynamo_config

            limit = max(_RECOMPILE_LIMIT, dynamo_config.recompile_limit)  # A higher limit of the user's stays.
            stack.enter_context(dynamo_config.patch(recompile_limit=limit))
        yield
