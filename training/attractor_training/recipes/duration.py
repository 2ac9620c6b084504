"""Estimates how long a fine-tuning run takes on the device at hand, for `--dry_run`. It loads no weights.

A step of pretraining is so large that its FLOPs decide its time. A step of fine-tuning has a few hundred tokens, and
three other things count as much or more: the time that Python takes to start each layer's operations, the optimizer
Muon, and the frequent validations. So the work is counted in FLOPs and in layer passes. A *layer pass* is one layer
going forward or backward over one micro-batch, which is the rows that a process runs through the model at once.

A recipe holds the settings of a run, and a weightless model has shapes but takes no memory. `kind_of` gives the
formulas that differ between the architectures.
"""

import math
from typing import NamedTuple

import torch
from transformers import PreTrainedModel

from attractor_eval.internalization import CAPPED_LOSSES

from ..loop.counters import seconds_of
from ..loop.muon import orthogonalization_flops
from ..loop.optimizer import parameter_groups
from ..loop.validation import steps_between_validations
from ..tasks.language_kinds import kind_of
from .data_summary import DataSummary
from .schema import PretrainedRecipe, TextRecipe

# Python takes about this long for a layer pass, however small the layer is. It was measured on a server's CPU.
_SECONDS_PER_LAYER_PASS = 0.001
# The embedding, the head and the loss of a micro-batch take about as long to start as this many layers.
_PASSES_OUTSIDE_LAYERS = 2
# A model reaches about this share of the speed of bare matrix products.
_MATMUL_EFFICIENCY = 0.7
# The forward pass has a third of the FLOPs of training if all weights are trained, and a half or more if few are.
_FORWARD_SHARE = 0.5
# The device's speed is taken from the fastest of a few timings, each of a few products of matrices up to this size.
_TIMINGS = 3
_PRODUCTS_PER_TIMING = 4
_LARGEST_TIMED_SIZE = 1024


class StepSize(NamedTuple):
    """Describes what one process does in an average optimizer step.

    Attributes:
        rows: Its rows.
        row_tokens: The mean number of tokens in a row.
        micro_batches: The micro-batches into which it divides the rows.
        token_flops: The FLOPs of training on one token.
    """

    rows: float
    row_tokens: float
    micro_batches: int
    token_flops: float


class Work(NamedTuple):
    """Holds the FLOPs and the layer passes of one process."""

    flops: float
    layer_passes: float


def count_work(
    recipe: TextRecipe, model: PreTrainedModel, step: StepSize, processes: int, data: DataSummary | None
) -> Work:
    """Counts the work of a run's steps and validations, for one of its processes.

    Args:
        recipe: A recipe for text, whose length is not given in epochs.
        model: Its weightless model.
        step: The size of a step.
        processes: The number of processes, which share the work of Muon and of a validation.
        data: The summary of the data. If that is None, the validations are left out.

    Returns:
        The work of the whole run.
    """
    kind = kind_of(model.config, recipe)
    description = kind.describe(model, recipe, kind.flops)
    iterations = kind.expected_iterations(recipe)
    backbone_layers = len(description.run_once)
    forward_passes = _PASSES_OUTSIDE_LAYERS + backbone_layers + iterations.total * kind.iterated_layers
    backward_passes = _PASSES_OUTSIDE_LAYERS + iterations.recorded * kind.iterated_layers
    has_frozen_backbone = isinstance(recipe, PretrainedRecipe) and recipe.backbone_training == "frozen"
    if not has_frozen_backbone:
        # A checkpointed layer runs forward once more before it runs backward.
        backward_passes += 2 * backbone_layers if recipe.activation_checkpointing else backbone_layers

    muon_groups = parameter_groups(model, description, recipe)["muon"]
    muon_flops = sum(orthogonalization_flops(weight) for group in muon_groups for weight in group["params"])
    step_flops = step.rows * step.row_tokens * step.token_flops + muon_flops / processes
    step_passes = step.micro_batches * (forward_passes + backward_passes)
    training = Work(recipe.steps * step_flops, recipe.steps * step_passes)
    if data is None:
        return training
    validation = _validation_work(recipe, step, processes, data, forward_passes)
    if description.attractor is not None and not isinstance(recipe, PretrainedRecipe):
        # Each batch is scored again at every cap. That costs little beside a pretrained backbone, which runs once.
        repeats = 1 + len(CAPPED_LOSSES)
        validation = Work(repeats * validation.flops, repeats * validation.layer_passes)
    return Work(training.flops + validation.flops, training.layer_passes + validation.layer_passes)


def _validation_work(
    recipe: TextRecipe, step: StepSize, processes: int, data: DataSummary, forward_passes: int
) -> Work:
    """Counts the work of all validations of a run. One call of the model takes `forward_passes` layer passes."""
    rows = data.validation_documents if data.examples else data.validation_tokens / step.row_tokens
    rows_per_process = rows / processes
    tokens = rows_per_process * step.row_tokens
    calls_per_batch = 1.0
    if data.examples and recipe.train_on == "answers":
        # Each question is read a second time, and answered token by token. An answer is cut off at its first mistake,
        # which is assumed to come halfway.
        tokens *= 2
        calls_per_batch += data.examples.scored_tokens / 2
    calls = math.ceil(rows_per_process / recipe.per_device_train_batch_size) * calls_per_batch

    validation_steps = data.validation_tokens / recipe.batch_tokens
    interval = steps_between_validations(recipe, recipe.steps, data.epoch_steps, validation_steps)
    validations = math.ceil(recipe.steps / interval) if interval else 1
    if recipe.starts_trained or recipe.keeps_best:
        validations += 1  # Such a run also validates before its first step.
    return Work(validations * tokens * _FORWARD_SHARE * step.token_flops, validations * calls * forward_passes)


def estimate_seconds(work: Work, step: StepSize, width: int, device: torch.device, mixed_precision: str) -> float:
    """Turns the work of a run into its time on a device, whose speed is measured in a fraction of a second.

    Args:
        work: What `count_work` returned.
        step: The size of a step.
        width: The model's hidden size.
        device: The device that will train.
        mixed_precision: `"bf16"` or `"no"`.

    Returns:
        The seconds, without loading and saving the model.
    """
    micro_batch_tokens = math.ceil(step.rows * step.row_tokens / step.micro_batches)
    dtype = torch.bfloat16 if mixed_precision == "bf16" else torch.float32
    flops_per_second = _MATMUL_EFFICIENCY * _matmul_flops_per_second(micro_batch_tokens, width, device, dtype)
    arithmetic_seconds = work.flops / flops_per_second
    python_seconds = work.layer_passes * _SECONDS_PER_LAYER_PASS
    if device.type == "cpu":
        return arithmetic_seconds + python_seconds
    # An accelerator computes while Python starts the next operations, so the slower of the two sets the pace.
    return max(arithmetic_seconds, python_seconds)


def _matmul_flops_per_second(tokens: int, width: int, device: torch.device, dtype: torch.dtype) -> float:
    """Measures how fast a device multiplies the hidden states of a micro-batch by a square matrix of weights."""
    tokens = min(tokens, _LARGEST_TIMED_SIZE)
    width = min(width, _LARGEST_TIMED_SIZE)
    hidden = torch.ones(tokens, width, device=device, dtype=dtype)
    weight = torch.ones(width, width, device=device, dtype=dtype)

    def multiply() -> None:
        """Takes the products of one timing."""
        for _ in range(_PRODUCTS_PER_TIMING):
            torch.nn.functional.linear(hidden, weight)

    seconds = min(seconds_of(multiply, device) for _ in range(_TIMINGS))
    return _PRODUCTS_PER_TIMING * 2 * tokens * width * width / seconds
