"""The losses of the language models.

1. `summed_cross_entropy` computes the next-token loss from hidden states, without ever holding a whole batch's logits.
2. Three extra losses are built in, for a configuration's `extra_losses`. Each is also an example for `register_loss`.
   They read the *equilibrium*, which is each token's fixed point of the *attractor*, the layers that the model
   iterates. Their labels are not the next tokens: the caller passes them to the model as `extra_labels`.
"""

import math
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn
from torch.autograd.function import once_differentiable
from torch.nn import functional as F

from .configuration_attractor import AttractorConfig
from .extensions import LOSSES

IGNORE_INDEX = -100  # A position with this label is not scored.

# ---------------------------------------------------------------------------------------------------------------------
# 1. The cross-entropy in chunks
# ---------------------------------------------------------------------------------------------------------------------

# A chunk has about this many logits. A CPU is fastest when they stay in its cache, and an accelerator with few, large
# kernels.
_CHUNK_LOGITS = {"cpu": 2**21}
_ACCELERATOR_CHUNK_LOGITS = 2**26
# Every chunk adds to the whole gradient of the weight, so it needs enough rows to pay for that. A frozen weight has no
# gradient, and does with fewer.
_MIN_CHUNK_ROWS = 512
_MIN_CHUNK_ROWS_IF_FROZEN = 192
_LOG2_E = math.log2(math.e)


def chunk_rows(device_type: str, row_size: int, min_rows: int = _MIN_CHUNK_ROWS) -> int:
    """Chooses how many rows of a large matrix to compute at a time.

    Args:
        device_type: Such as "cpu" or "cuda".
        row_size: The number of values in a row. For logits, this is the size of the vocabulary.
        min_rows: The fewest rows.

    Returns:
        The number of rows in a chunk.
    """
    return max(min_rows, _CHUNK_LOGITS.get(device_type, _ACCELERATOR_CHUNK_LOGITS) // row_size)


def summed_cross_entropy(
    hidden: Tensor, weight: Tensor, targets: Tensor, bias: Tensor | None = None, cap: float | None = None
) -> Tensor:
    """Computes the cross-entropy of the logits `hidden @ weight.T + bias`, a chunk of tokens at a time.

    Args:
        hidden: (..., hidden_size). The input of the output layer.
        weight: (vocab_size, hidden_size). The weight of the output layer.
        targets: (...). The right token for each position, or -100 to leave the position out.
        bias: (vocab_size,). The bias of the output layer, if it has one.
        cap: A soft cap, which replaces the logits with `cap · tanh(logits / cap)`.

    Returns:
        The sum over the positions, in float32 or wider. It has a first derivative, but no second.
    """
    if not torch.is_grad_enabled():
        # The forward pass computes a gradient for each input that requires one.
        hidden = hidden.detach()
        weight = weight.detach()
        bias = None if bias is None else bias.detach()

    device_type = hidden.device.type
    product_dtype = weight.dtype
    if torch.is_autocast_enabled(device_type) and product_dtype != torch.float64:
        product_dtype = torch.get_autocast_dtype(device_type)
    if product_dtype == torch.float16:  # It has too little range for a softmax that is not yet normalized.
        product_dtype = torch.float32
    with torch.autocast(device_type, enabled=False):
        return _ChunkedCrossEntropy.apply(hidden.flatten(0, -2), weight, bias, targets.flatten(), cap, product_dtype)


class _ChunkedCrossEntropy(torch.autograd.Function):
    """Computes the gradients in the forward pass, from each chunk's logits while those exist.

    Without this, a training step of the 140m preset needs 1.6 times the memory.
    """

    @staticmethod
    def forward(
        ctx: Any,
        hidden: Tensor,
        weight: Tensor,
        bias: Tensor | None,
        targets: Tensor,
        cap: float | None,
        product_dtype: torch.dtype,
    ) -> Tensor:
        """Returns the summed loss, and keeps its gradients. Matrix products run in `product_dtype`."""
        sum_dtype = torch.promote_types(weight.dtype, torch.float32)
        needs_hidden_grad, needs_weight_grad, needs_bias_grad = ctx.needs_input_grad[:3]
        is_scored = (targets != IGNORE_INDEX)[:, None]
        batch = _LossBatch(
            hidden=hidden.to(product_dtype),
            weight=weight.to(product_dtype),
            bias=bias,
            cap=cap,
            targets=targets[:, None] * is_scored,
            is_scored=is_scored,
            sum_dtype=sum_dtype,
            hidden_grad=torch.empty_like(hidden) if needs_hidden_grad else None,
            weight_grad=torch.zeros_like(weight, dtype=sum_dtype) if needs_weight_grad else None,
            bias_grad=weight.new_zeros(len(weight), dtype=sum_dtype) if needs_bias_grad else None,
        )

        is_frozen = needs_hidden_grad and not needs_weight_grad
        min_rows = _MIN_CHUNK_ROWS_IF_FROZEN if is_frozen else _MIN_CHUNK_ROWS
        chunk_size = chunk_rows(hidden.device.type, len(weight), min_rows)
        loss = hidden.new_zeros((), dtype=sum_dtype)
        for start in range(0, len(hidden), chunk_size):
            loss += batch.process_chunk(slice(start, start + chunk_size))
        ctx.save_for_backward(batch.hidden_grad, batch.weight_grad, batch.bias_grad)
        return loss

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, loss_grad: Tensor) -> tuple[Tensor | None, ...]:
        """Returns the gradients that the forward pass kept, times the gradient of the loss."""
        gradients = [None if gradient is None else gradient * loss_grad for gradient in ctx.saved_tensors]
        return *gradients, None, None, None


class _LossBatch(NamedTuple):
    """Holds the inputs of the loss for a whole batch, and the gradients that its chunks fill in.

    Args:
        hidden: (tokens, hidden_size), in the type of the matrix products.
        weight: (vocab_size, hidden_size), in the same type.
        bias: (vocab_size,), or None.
        cap: The soft cap, or None.
        targets: (tokens, 1). It is 0 where a token is not scored, so that it is always a valid index.
        is_scored: (tokens, 1). Whether each token counts.
        sum_dtype: The type of the softmax and of all sums, which is float32 or wider.
        hidden_grad: The gradient of `hidden`, or None if it needs none.
        weight_grad: The same for `weight`.
        bias_grad: The same for `bias`.
    """

    hidden: Tensor
    weight: Tensor
    bias: Tensor | None
    cap: float | None
    targets: Tensor
    is_scored: Tensor
    sum_dtype: torch.dtype
    hidden_grad: Tensor | None
    weight_grad: Tensor | None
    bias_grad: Tensor | None

    def process_chunk(self, rows: slice) -> Tensor:
        """Returns the summed loss of these tokens, and adds their gradients. It works in place, on one buffer."""
        logits = (self.hidden[rows] @ self.weight.T).to(self.sum_dtype)
        if self.bias is not None:
            logits.add_(self.bias)
        if self.cap is not None:
            cap_slopes = 1 - logits.div_(self.cap).tanh_().square()
            logits *= self.cap
        # Subtracting the largest logit keeps the exponentials from overflowing, and does not change the softmax. The
        # same pass turns the logits to base 2, since on a CPU `exp2` takes half the time of `exp`.
        shifts = -_LOG2_E * logits.amax(dim=-1, keepdim=True)
        logits = torch.add(shifts, logits, alpha=_LOG2_E, out=logits)

        target_logits = logits.gather(1, self.targets[rows]) / _LOG2_E
        exponentials = logits.exp2_()
        normalizer = exponentials.sum(dim=-1, keepdim=True)
        loss = ((normalizer.log() - target_logits) * self.is_scored[rows]).sum()
        if self.hidden_grad is None and self.weight_grad is None and self.bias_grad is None:
            return loss

        # The logits' gradient is softmax - one_hot. It is left multiplied by the normalizer, because dividing the
        # small matrices instead saves a pass over the logits.
        logits_grad = exponentials.scatter_add_(1, self.targets[rows], -normalizer)
        if self.cap is not None:
            logits_grad.mul_(cap_slopes)
        self._add_gradients(rows, logits_grad, row_scale=self.is_scored[rows] / normalizer)
        return loss

    def _add_gradients(self, rows: slice, logits_grad: Tensor, row_scale: Tensor) -> None:
        """Sends the gradient of a chunk's logits, which is `logits_grad * row_scale`, back through the output layer."""
        if self.bias_grad is not None:
            self.bias_grad.addmv_(logits_grad.T, row_scale[:, 0])
        product_dtype = self.weight.dtype
        logits_grad = logits_grad.to(product_dtype)
        if self.hidden_grad is not None:
            self.hidden_grad[rows] = (logits_grad @ self.weight) * row_scale
        if self.weight_grad is None:
            return

        scaled_hidden = self.hidden[rows] * row_scale
        if product_dtype == self.sum_dtype:
            self.weight_grad.addmm_(logits_grad.T, scaled_hidden)
            return
        # This goes in slices, or the product and its copy in the wider type would each be as large as the weight.
        scaled_hidden = scaled_hidden.to(product_dtype)
        slice_size = chunk_rows(self.weight.device.type, self.weight.shape[1])
        weight_slices = self.weight_grad.split(slice_size)
        for weight_slice, logits_slice in zip(weight_slices, logits_grad.T.split(slice_size), strict=True):
            weight_slice += logits_slice @ scaled_hidden


# ---------------------------------------------------------------------------------------------------------------------
# 2. The built-in extra losses
# ---------------------------------------------------------------------------------------------------------------------

# These are the names under which the losses are registered.
TOKEN_LABELS = "token_labels"
TOKEN_BITS = "token_bits"
OUTPUT_GATE = "output_gate"

NUM_LABEL_BITS = 24  # `TokenBits` reads a label as this many bits.


def to_unit_rms(state: Tensor) -> Tensor:
    """Returns `state`, of the shape (..., width), with each token divided by its root mean square."""
    return F.rms_norm(state, state.shape[-1:], eps=1e-6)


@LOSSES.register(TOKEN_LABELS)
class TokenLabels(nn.Module):
    """This loss classifies each token's equilibrium with a linear head.

    It teaches the attractor what to keep track of. The head has no part in the model's own predictions.

    Args:
        config: The model's configuration.
        num_outputs: The size of the head. None means the configuration's `num_labels`.
    """

    def __init__(self, config: AttractorConfig, num_outputs: int | None = None) -> None:
        super().__init__()
        self.head = nn.Linear(config.hidden_size, num_outputs or config.num_labels)

    def logits(self, state: Tensor) -> Tensor:
        """Returns the head's logits in float32, as (..., outputs), for a state of the shape (..., hidden_size)."""
        return self.head(to_unit_rms(state).to(self.head.weight.dtype)).float()

    def forward(self, _model: nn.Module, outputs: Any, labels: Tensor) -> Tensor:
        """Computes the cross-entropy of each token's class.

        Args:
            _model: The language model, which every extra loss is given. This one does not use it.
            outputs: The output of `AttractorModel`, with its `equilibrium`.
            labels: (batch, length). Each token's class, or -100.

        Returns:
            (batch, length). The model drops the values of tokens without a label.

        Raises:
            ValueError: If a label is not below the number of classes.
        """
        logits = self.logits(outputs.equilibrium)
        _check_labels(labels, num_classes=logits.shape[-1])
        return F.cross_entropy(logits.flatten(0, 1), labels.clamp_min(0).flatten(), reduction="none").view_as(labels)


@LOSSES.register(TOKEN_BITS)
class TokenBits(TokenLabels):
    """This loss predicts each of a label's 24 bits, which can be that many facts, or a hash of something to remember.

    Args:
        config: The model's configuration.
    """

    def __init__(self, config: AttractorConfig) -> None:
        super().__init__(config, NUM_LABEL_BITS)

    def forward(self, _model: nn.Module, outputs: Any, labels: Tensor) -> Tensor:
        """Computes the mean binary cross-entropy of each token's bits.

        Args:
            _model: The language model, which every extra loss is given. This one does not use it.
            outputs: The output of `AttractorModel`, with its `equilibrium`.
            labels: (batch, length). Each token's bits as one integer, or -100.

        Returns:
            (batch, length). The model drops the values of tokens without a label.

        Raises:
            ValueError: If a label has more than 24 bits.
        """
        _check_labels(labels, num_classes=2**NUM_LABEL_BITS)
        bits = (labels[..., None] >> torch.arange(NUM_LABEL_BITS, device=labels.device)) & 1
        logits = self.logits(outputs.equilibrium)
        return F.binary_cross_entropy_with_logits(logits, bits.float(), reduction="none").mean(-1)


@LOSSES.register(OUTPUT_GATE)
def output_gate(model: Any, outputs: Any, labels: Tensor) -> Tensor:
    """Teaches a model on a pretrained backbone where to let the attractor's correction through.

    The *correction* is what the attractor adds to the backbone's last hidden state. The *output gate* is a learned
    factor on it for each token, between 0 and 1. Where the gate is shut, the model predicts as its backbone does.

    Args:
        model: The language model, which must have `output_gate=True`.
        outputs: The output of its base model, with its `equilibrium`.
        labels: (batch, length). The gate should shut where this is 0, and open where it is above 0.

    Returns:
        (batch, length). The binary cross-entropy of each token's gate.

    Raises:
        ValueError: If the model has no output gate.
    """
    if not getattr(model.config, "output_gate", False):
        raise ValueError(f"The loss {OUTPUT_GATE!r} needs a pretrained backbone and output_gate=True.")
    logits = model.model.gate_logits(outputs.equilibrium)[..., 0].float()
    return F.binary_cross_entropy_with_logits(logits, (labels > 0).float(), reduction="none")


def _check_labels(labels: Tensor, num_classes: int) -> None:
    """Raises a ValueError if a label is too large, as happens when a loss gets the next tokens as its labels."""
    if labels.max() >= num_classes:
        raise ValueError(f"An extra loss of {num_classes} classes got a label past them. Pass it extra_labels.")
