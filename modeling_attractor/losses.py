"""Cross-entropy from hidden states, without ever holding the logits of a whole batch.

Our own `extra_losses`. Each is also an example of what `register_loss` takes.
"""

from typing import Any

import torch
from torch import Tensor, nn
from torch.autograd.function import once_differentiable
from torch.nn import functional as F

from .configuration_attractor import AttractorConfig
from .extensions import LOSSES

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


TOKEN_LABELS, TOKEN_BITS, OUTPUT_GATE = "token_labels", "token_bits", "output_gate"
BITS = 24


def unit_size(state: Tensor) -> Tensor:
    return F.rms_norm(state, state.shape[-1:], eps=1e-6)


@LOSSES.register(TOKEN_LABELS)
class TokenLabels(nn.Module):
    """Sorts each token's equilibrium into `num_labels` classes. It teaches what to keep track of, and says nothing."""

    def __init__(self, config: AttractorConfig, outputs: int | None = None) -> None:
        super().__init__()
        self.head = nn.Linear(config.hidden_size, outputs or config.num_labels)

    def logits(self, state: Tensor) -> Tensor:
        return self.head(unit_size(state).to(self.head.weight.dtype)).float()

    def forward(self, _model: nn.Module, outputs: Any, labels: Tensor) -> Tensor:
        logits = self.logits(outputs.equilibrium)
        _check_below(logits.shape[-1], labels)
        return F.cross_entropy(logits.flatten(0, 1), labels.clamp_min(0).flatten(), reduction="none").view_as(labels)


@LOSSES.register(TOKEN_BITS)
class TokenBits(TokenLabels):
    """Predicts each of a label's `BITS` bits: as many facts at once, or the hash of something to remember."""

    def __init__(self, config: AttractorConfig) -> None:
        super().__init__(config, BITS)

    def forward(self, _model: nn.Module, outputs: Any, labels: Tensor) -> Tensor:
        _check_below(2**BITS, labels)
        bits = (labels[..., None] >> torch.arange(BITS, device=labels.device)) & 1
        logits = self.logits(outputs.equilibrium)
        return F.binary_cross_entropy_with_logits(logits, bits.float(), reduction="none").mean(-1)


def _check_below(classes: int, labels: Tensor) -> None:
    if labels.max() >= classes:
        raise ValueError(f"An extra loss of {classes} classes got a label past them. Pass it extra_labels.")


@LOSSES.register(OUTPUT_GATE)
def output_gate(model: Any, outputs: Any, labels: Tensor) -> Tensor:
    """Shuts a graft's gate where the label is 0, and opens it at any other."""
    if not getattr(model.config, "output_gate", False):
        raise ValueError(f"The loss {OUTPUT_GATE!r} needs a pretrained backbone and output_gate=True.")
    logits = model.model.gate_logits(outputs.equilibrium)[..., 0].float()
    return F.binary_cross_entropy_with_logits(logits, (labels > 0).float(), reduction="none")
