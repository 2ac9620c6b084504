"""Cross-entropy from hidden states, without ever holding the logits of a whole batch."""

from typing import Any

import torch
from torch import Tensor
from torch.autograd.function import once_differentiable

IGNORE_INDEX = -100
# Logits in one chunk. A CPU is fastest when they stay in its cache; an accelerator wants few, large kernels.
_CHUNK_LOGITS = {"cpu": 2**21}
_ACCELERATOR_CHUNK_LOGITS = 2**26
# Every chunk passes over the whole weight gradient, so it needs enough rows to pay for that.
_MIN_CHUNK_ROWS = 512


def summed_cross_entropy(hidden: Tensor, weight: Tensor, targets: Tensor) -> Tensor:
    """The loss of `hidden @ weight.T` (..., vocabulary), summed over the `targets` (...) that are not -100."""
    if not torch.is_grad_enabled():
        hidden, weight = hidden.detach(), weight.detach()
    return _ChunkedCrossEntropy.apply(hidden.flatten(0, -2), weight, targets.flatten())


class _ChunkedCrossEntropy(torch.autograd.Function):
    """Takes each chunk's gradient while its logits exist, so nothing is computed twice."""

    @staticmethod
    def forward(ctx: Any, hidden: Tensor, weight: Tensor, targets: Tensor) -> Tensor:
        device = hidden.device.type
        wide = torch.promote_types(weight.dtype, torch.float32)
        autocast = torch.is_autocast_enabled(device) and wide == torch.float32
        narrow = torch.get_autocast_dtype(device) if autocast else weight.dtype
        hidden_grad = torch.empty_like(hidden) if ctx.needs_input_grad[0] else None
        weight_grad = torch.zeros_like(weight, dtype=wide) if ctx.needs_input_grad[1] else None
        hidden, weight = hidden.to(narrow), weight.to(narrow)
        counted = (targets != IGNORE_INDEX)[:, None]
        targets = targets[:, None] * counted
        loss = hidden.new_zeros((), dtype=wide)
        size = max(_MIN_CHUNK_ROWS, _CHUNK_LOGITS.get(device, _ACCELERATOR_CHUNK_LOGITS) // len(weight))

        for first in range(0, len(hidden), size):
            rows = slice(first, first + size)
            log_probs = (hidden[rows] @ weight.T).log_softmax(dim=-1, dtype=wide)
            loss -= (log_probs.gather(1, targets[rows]) * counted[rows]).sum()
            if hidden_grad is None and weight_grad is None:
                continue
            logits_grad = log_probs.exp_().scatter_add_(1, targets[rows], -counted[rows].to(wide)).to(narrow)
            if hidden_grad is not None:
                hidden_grad[rows] = (logits_grad @ weight) * counted[rows]
            if weight_grad is not None and narrow == wide:
                weight_grad.addmm_(logits_grad.T, hidden[rows] * counted[rows])
            elif weight_grad is not None:
                weight_grad += logits_grad.T @ (hidden[rows] * counted[rows])
        ctx.save_for_backward(hidden_grad, weight_grad)
        return loss

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, scale: Tensor) -> tuple[Tensor | None, ...]:
        return *(None if grad is None else grad * scale for grad in ctx.saved_tensors), None
