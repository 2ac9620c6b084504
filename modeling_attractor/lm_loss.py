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
_MIN_CHUNK_ROWS, _MIN_ROWS_IF_FROZEN = 512, 192


def chunk_rows(device_type: str, row_size: int, least: int = _MIN_CHUNK_ROWS) -> int:
    return max(least, _CHUNK_LOGITS.get(device_type, _ACCELERATOR_CHUNK_LOGITS) // row_size)


def summed_cross_entropy(
    hidden: Tensor, weight: Tensor, targets: Tensor, bias: Tensor | None = None, cap: float | None = None
) -> Tensor:
    """The loss of the logits `hidden @ weight.T + bias`, summed over the `targets` (...) that are not -100.

    With a `cap`, they are `cap · tanh(· / cap)` of that.
    """
    if not torch.is_grad_enabled():
        hidden, weight = hidden.detach(), weight.detach()
        bias = None if bias is None else bias.detach()
    device, dtype = hidden.device.type, weight.dtype
    if torch.is_autocast_enabled(device) and dtype != torch.float64:
        dtype = torch.get_autocast_dtype(device)
    if dtype == torch.float16:  # too little range for an unnormalized softmax
        dtype = torch.float32
    with torch.autocast(device, enabled=False):
        return _ChunkedCrossEntropy.apply(hidden.flatten(0, -2), weight, bias, targets.flatten(), cap, dtype)


class _ChunkedCrossEntropy(torch.autograd.Function):
    """Takes each chunk's gradient while its logits exist. Without it, a step at `140m` needs 1.6 times the memory."""

    @staticmethod
    def forward(
        ctx: Any,
        hidden: Tensor,
        weight: Tensor,
        bias: Tensor | None,
        targets: Tensor,
        cap: float | None,
        narrow: torch.dtype,
    ) -> Tensor:
        device = hidden.device.type
        wide = torch.promote_types(weight.dtype, torch.float32)
        hidden_grad = torch.empty_like(hidden) if ctx.needs_input_grad[0] else None
        weight_grad = torch.zeros_like(weight, dtype=wide) if ctx.needs_input_grad[1] else None
        bias_grad = weight.new_zeros(len(weight), dtype=wide) if ctx.needs_input_grad[2] else None
        hidden, weight = hidden.to(narrow), weight.to(narrow)
        counted = (targets != IGNORE_INDEX)[:, None]
        targets = targets[:, None] * counted
        loss = hidden.new_zeros((), dtype=wide)
        is_frozen = weight_grad is None and hidden_grad is not None
        size = chunk_rows(device, len(weight), _MIN_ROWS_IF_FROZEN if is_frozen else _MIN_CHUNK_ROWS)

        def chunk_loss(rows: slice) -> Tensor:
            """A function, so that its logits are freed before the next chunk's are made."""
            logits = (hidden[rows] @ weight.T).to(wide)
            logits = logits if bias is None else logits.add_(bias)
            if cap is not None:
                slopes = 1 - logits.div_(cap).tanh_().square()
                logits *= cap
            logits -= logits.amax(dim=-1, keepdim=True)
            wanted = logits.gather(1, targets[rows])
            total = logits.exp_().sum(dim=-1, keepdim=True)
            summed = ((total.log() - wanted) * counted[rows]).sum()
            if hidden_grad is None and weight_grad is None and bias_grad is None:
                return summed
            # softmax - one_hot, still times `total`: dividing the narrow factors instead saves a pass over the logits.
            logits.scatter_add_(1, targets[rows], -total)
            logits_grad, scale = (logits if cap is None else logits.mul_(slopes)).to(narrow), counted[rows] / total
            if bias_grad is not None:
                bias_grad.addmv_(logits.T, scale[:, 0])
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
        ctx.save_for_backward(hidden_grad, weight_grad, bias_grad)
        return loss

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, scale: Tensor) -> tuple[Tensor | None, ...]:
        return *(None if grad is None else grad * scale for grad in ctx.saved_tensors), None, None, None
