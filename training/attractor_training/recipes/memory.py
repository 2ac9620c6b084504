"""Estimates the memory that a run on text needs on each device, and finds the micro-batch that fits.

The estimate is arithmetic on a model without weights, so it works for a model of any size. It has a fixed part, for the
weights and the optimizer, and a part for the activations of each row in a micro-batch.

A row is one sequence of tokens. A micro-batch is the part of a step's batch that one process runs through the model at
once. A graft is an attractor on a pretrained model. `kind_of` gives the formulas that differ between the architectures.
"""

import logging
import math
from dataclasses import replace
from typing import NamedTuple

import torch
from transformers import AutoModelForCausalLM, PreTrainedModel

from attractor_hub.sources import load_tokenizer
from modeling_attractor.backbones import LINEAR_CLASSES
from modeling_attractor.losses import chunk_rows

from ..loop.optimizer import parameter_groups
from ..tasks.feeds import row_length
from ..tasks.grafts import weightless_graft
from ..tasks.language_kinds import kind_of
from ..tasks.text import model_config
from .schema import PretrainedRecipe, TextRecipe

logger = logging.getLogger(__name__)

_FLOAT32_BYTES = 4
_BFLOAT16_BYTES = 2
# A trained weight needs itself and its gradient in float32, and one moment under Muon or two under AdamW.
_MUON_BYTES_PER_WEIGHT = 3 * _FLOAT32_BYTES
_ADAM_BYTES_PER_WEIGHT = 4 * _FLOAT32_BYTES
# For each token, a layer keeps about this many vectors of the model's width, and one of its MLP's width.
_VECTORS_KEPT_PER_LAYER = 12
# Under autocast those vectors take this much on average, since the norms and the residual stream stay in float32.
_MIXED_PRECISION_BYTES = 3
# The rest of a device's memory is left to the driver, to communication buffers and to fragmentation.
_USABLE_SHARE = 0.85


class MemoryEstimate(NamedTuple):
    """Holds the memory that a run needs on each device.

    Attributes:
        fixed_bytes: What does not depend on the micro-batch: weights, gradients, optimizer state and logits.
        bytes_per_row: The activations of one row.
    """

    fixed_bytes: int
    bytes_per_row: int

    def bytes_for(self, rows: int) -> int:
        """Returns the bytes needed with a micro-batch of this many rows."""
        return self.fixed_bytes + rows * self.bytes_per_row


def weightless_model(recipe: TextRecipe) -> PreTrainedModel:
    """Builds the model that a recipe trains on the meta device, where it has shapes but takes no memory.

    Args:
        recipe: A recipe for text.

    Returns:
        The model. Its frozen weights have `requires_grad=False`.
    """
    config = model_config(recipe)
    if isinstance(recipe, PretrainedRecipe):
        return weightless_graft(recipe, config)
    if recipe.tokenizer and not recipe.init_from and "vocab_size" not in recipe.model:
        config.vocab_size = len(load_tokenizer(recipe.tokenizer))
    with torch.device("meta"):
        return AutoModelForCausalLM.from_config(config)


def estimate_memory(recipe: TextRecipe, processes: int, mixed_precision: str) -> MemoryEstimate:
    """Estimates the memory that a run needs on each device.

    Args:
        recipe: A recipe for text.
        processes: The number of processes, each with one device.
        mixed_precision: `"bf16"` or `"no"`.

    Returns:
        The fixed bytes, and the bytes for each row of a micro-batch.
    """
    model = weightless_model(recipe)
    uses_bfloat16 = mixed_precision == "bf16"
    fixed_bytes = _training_state_bytes(model, recipe, processes) + _output_layer_bytes(model)
    if uses_bfloat16:
        # Autocast keeps a bfloat16 copy of each trained weight.
        fixed_bytes += _BFLOAT16_BYTES * model.num_parameters(only_trainable=True)
    bytes_per_token = _activation_bytes_per_token(model, recipe, uses_bfloat16)
    return MemoryEstimate(fixed_bytes, row_length(recipe, model.config) * bytes_per_token)


def _frozen_bytes(model: PreTrainedModel) -> int:
    """Returns the bytes of the weights that are not trained. A quantized backbone's linear layers take fewer."""
    frozen_bytes = sum(weight.nbytes for weight in model.parameters() if not weight.requires_grad)
    if not getattr(model.config, "is_quantized", False):
        return frozen_bytes
    # A model that was published quantized is counted at 8 bits, unless it says that bitsandbytes gave it 4.
    published_settings = getattr(model.config.backbone_config, "quantization_config", None) or {}
    has_4_bits = model.config.load_in_4bit or dict(published_settings).get("load_in_4bit")
    bytes_per_weight = 0.5 if has_4_bits else 1
    layers = [module for module in model.model.backbone.modules() if isinstance(module, LINEAR_CLASSES)]
    weights = [layer.weight for layer in layers if not layer.weight.requires_grad]
    return frozen_bytes - round(sum(weight.nbytes - bytes_per_weight * weight.numel() for weight in weights))


def _training_state_bytes(model: PreTrainedModel, recipe: TextRecipe, processes: int) -> int:
    """Returns the bytes of the weights, the gradients and the optimizer's state on one device."""
    kind = kind_of(model.config, recipe)
    description = kind.describe(model, recipe, kind.flops)
    state_bytes = _frozen_bytes(model)
    for optimizer, groups in parameter_groups(model, description, recipe).items():
        bytes_per_weight = _MUON_BYTES_PER_WEIGHT if optimizer == "muon" else _ADAM_BYTES_PER_WEIGHT
        for group in groups:
            state_bytes += bytes_per_weight * sum(weight.numel() for weight in group["params"])

    if processes == 1:
        return state_bytes
    if not recipe.fsdp:
        # DistributedDataParallel copies the gradients into buckets.
        return state_bytes + _FLOAT32_BYTES * model.num_parameters(only_trainable=True)
    # Sharding gathers the backbone's layers two at a time, and all other weights at once, each with its gradient.
    layer_sizes = [sum(weight.numel() for weight in layer.parameters()) for layer in description.run_once]
    gathered_weights = model.num_parameters() - sum(layer_sizes) + 2 * max(layer_sizes, default=0)
    shards = recipe.fsdp_group_size or processes
    return state_bytes // shards + 2 * _FLOAT32_BYTES * gathered_weights


def _output_layer_bytes(model: PreTrainedModel) -> int:
    """Returns the bytes that the loss needs: one chunk of logits with its gradient, and the head's gradient."""
    vocab_size = model.config.vocab_size
    logit_bytes = 2 * _FLOAT32_BYTES * vocab_size * chunk_rows("cuda", vocab_size)
    head = model.lm_head.weight
    gradient_bytes = _FLOAT32_BYTES * head.numel() if head.requires_grad else 0
    return logit_bytes + gradient_bytes


def _activation_bytes_per_token(model: PreTrainedModel, recipe: TextRecipe, uses_bfloat16: bool) -> int:
    """Returns the bytes that all layers keep of one token for the backward pass."""
    config = model.config
    hidden_bytes = _MIXED_PRECISION_BYTES if uses_bfloat16 else _FLOAT32_BYTES
    mlp_bytes = _BFLOAT16_BYTES if uses_bfloat16 else _FLOAT32_BYTES
    layer_bytes = _VECTORS_KEPT_PER_LAYER * config.hidden_size * hidden_bytes + config.intermediate_size * mlp_bytes
    # A checkpointed layer keeps only its input.
    backbone_layer_bytes = _FLOAT32_BYTES * config.hidden_size if recipe.activation_checkpointing else layer_bytes
    return kind_of(config, recipe).activation_bytes(recipe, layer_bytes, backbone_layer_bytes)


def device_gigabytes(recipe: TextRecipe, device: torch.device) -> float:
    """Returns the memory that the micro-batch has to fit.

    Args:
        recipe: A recipe for text. If its `device_memory_gb` is `"auto"`, the device is asked for its free memory.
        device: The device that will train.

    Returns:
        The memory in gigabytes, or 0 if the micro-batch is to stay as it is.
    """
    if recipe.device_memory_gb != "auto":
        return recipe.device_memory_gb
    if device.type == "cpu":
        return 0
    if device.type == "mps":
        return torch.mps.recommended_max_memory() / 1e9
    free_bytes, _ = torch.get_device_module(device).mem_get_info(device)
    return free_bytes / 1e9


def fit_micro_batch(recipe: TextRecipe, processes: int, mixed_precision: str, gigabytes: float) -> TextRecipe:
    """Lowers a recipe's micro-batch until its estimated memory fits. The global batch and the gradient stay the same.

    This happens before the data is read, and so has to serve both packed text and conversations. A micro-batch of
    conversations has no more tokens than `per_device_train_batch_size` rows of packed text, unless it is a single one.
    But `batch_tokens` is only their average, so it does not limit a micro-batch, and need not be a number of rows.

    Args:
        recipe: A recipe for text.
        processes: The number of processes, each with one device.
        mixed_precision: `"bf16"` or `"no"`.
        gigabytes: The memory of each device, or 0 to leave the recipe as it is.

    Returns:
        The recipe, with a lower `per_device_train_batch_size` if that is needed. It is never below 1.
    """
    if not gigabytes:
        return recipe
    memory = estimate_memory(recipe, processes, mixed_precision)
    rows_that_fit = int((_USABLE_SHARE * 1e9 * gigabytes - memory.fixed_bytes) // memory.bytes_per_row)
    if rows_that_fit >= recipe.per_device_train_batch_size:
        return recipe
    if rows_that_fit < 1:
        logger.warning(
            "By estimate even one row needs %.1f GB, which may not fit. Try --activation_checkpointing or --fsdp.",
            memory.bytes_for(1) / 1e9,
        )

    rows = max(1, rows_that_fit)
    rows_per_process = math.ceil(recipe.batch_tokens / row_length(recipe, model_config(recipe)) / processes)
    if rows < rows_per_process:
        # Take as few micro-batches as fit, and share the rows evenly among them.
        micro_batches = math.ceil(rows_per_process / rows)
        rows = math.ceil(rows_per_process / micro_batches)
    logger.info("Taking micro-batches of up to %d row(s), to fit %.1f GB.", rows, gigabytes)
    return replace(recipe, per_device_train_batch_size=rows)
