"""The one place that uses private names of torch or Accelerate. It does not travel with a saved model.

Each does without its switch where a later version has dropped it, and puts back what it changed.
"""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress

import torch
from torch import Tensor

# The adjoint runs backward through one graph several times, so that graph must keep its buffers. And a solve meets each
# layer in several forms: first pass, later passes, and with gradients.
_RECOMPILE_LIMIT = 32


def copy_on_write(tensor: Tensor) -> Tensor:
    """A copy that shares its memory until someone writes to it."""
    can_share = hasattr(torch, "_lazy_clone") and (tensor.is_cpu or tensor.is_cuda)
    return torch._lazy_clone(tensor) if can_share else tensor.clone()


@contextmanager
def compiler_settings() -> Iterator[None]:
    """What compiled layers need inside a solve."""
    with ExitStack() as stack:
        with suppress(ImportError, AttributeError):
            from torch._functorch import config as autograd_config

            stack.enter_context(autograd_config.patch(donated_buffer=False))
        with suppress(ImportError, AttributeError):
            from torch._dynamo import config as dynamo_config

            # A limit that the user has raised stays.
            limit = max(_RECOMPILE_LIMIT, dynamo_config.recompile_limit)
            stack.enter_context(dynamo_config.patch(recompile_limit=limit))
        yield
