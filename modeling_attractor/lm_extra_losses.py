"""Our own `extra_losses`. Each is also an example of what `register_loss` takes."""

from typing import Any

import torch
from torch import Tensor, nn
from torch.nn import functional as F

from .common_extensions import LOSSES
from .configuration_attractor import AttractorConfig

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
