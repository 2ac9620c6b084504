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


def chunk_rows(device_type: str, row_size: int) -> int:
    return max(_MIN_CHUNK_ROWS, _CHUNK_LOGITS.get(device_type, _ACCELERATOR_CHUNK_LOGITS) // row_size)


def summed_cross_entropy(hidden: Tensor, weight: Tensor, targets: Tensor) -> Tensor:
    """The loss of `hidden @ weight.T` (..., vocabulary), summed over the `targets` (...) that are not -100."""
    if not torch.is_grad_enabled():
        hidden, weight = hidden.detach(), weight.detach()
    device, dtype = hidden.device.type, weight.dtype
    if torch.is_autocast_enabled(device) and dtype != torch.float64:
        dtype = torch.get_autocast_dtype(device)
    if dtype == torch.float16:  # too little range for an unnormalized softmax
        dtype = torch.float32
    with torch.autocast(device, enabled=False):
        return _ChunkedCrossEntropy.apply(hidden.flatten(0, -2), weight, targets.flatten(), dtype)


class _ChunkedCrossEntropy(torch.autograd.Function):
    """Takes each chunk's gradient while its logits exist, so nothing is computed twice."""

    @staticmethod
    def forward(ctx: Any, hidden: Tensor, weight: Tensor, targets: Tensor, narrow: torch.dtype) -> Tensor:
        device = hidden.device.type
        wide = torch.promote_types(weight.dtype, torch.float32)
        hidden_grad = torch.empty_like(hidden) if ctx.needs_input_grad[0] else None
        weight_grad = torch.zeros_like(weight, dtype=wide) if ctx.needs_input_grad[1] else None
        hidden, weight = hidden.to(narrow), weight.to(narrow)
        counted = (targets != IGNORE_INDEX)[:, None]
        targets = targets[:, None] * counted
        loss = hidden.new_zeros((), dtype=wide)
        size = chunk_rows(device, len(weight))

        def chunk_loss(rows: slice) -> Tensor:
            """A function, so that its logits are freed before the next chunk's are made."""
            logits = (hidden[rows] @ weight.T).to(wide)
            logits -= logits.amax(dim=-1, keepdim=True)
            wanted = logits.gather(1, targets[rows])
            total = logits.exp_().sum(dim=-1, keepdim=True)
            summed = ((total.log() - wanted) * counted[rows]).sum()
            if hidden_grad is None and weight_grad is None:
                return summed
            # softmax - one_hot, still times `total`: dividing the narrow factors instead saves a pass over the logits.
            logits_grad = logits.scatter_add_(1, targets[rows], -total).to(narrow)
            scale = counted[rows] / total
            if hidden_grad is not None:
                hidden_grad[rows] = (logits_grad @ weight) * scale
            if weight_grad is not None and narrow == wide:
                weight_grad.addmm_(logits_grad.T, hidden[rows] * scale)
            elif weight_grad is not None:
                # In slices, or the product and its widened copy would each be as large as the whole weight.
                scaled, step = (hidden[rows] * scale).to(narrow), chunk_rows(device, weight.shape[1])
                for total_part, part in zip(weight_grad.split(step), logits_grad.T.split(step), strict=True):
                    total_part += part @ scaled
            return summed

        for first in range(0, len(hidden), size):
            loss += chunk_loss(slice(first, first + size))
        ctx.save_for_backward(hidden_grad, weight_grad)
        return loss

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, scale: Tensor) -> tuple[Tensor | None, ...]:
        return *(None if grad is None else grad * scale for grad in ctx.saved_tensors), None, None
