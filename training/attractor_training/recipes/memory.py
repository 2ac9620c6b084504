"""An estimate of a text run's memory on each device, and the micro-batch that fits."""

import logging
from dataclasses import replace
from typing import NamedTuple

import torch
from transformers import AutoModelForCausalLM, PreTrainedModel

from attractor_hub.sources import load_tokenizer
from modeling_attractor.losses import chunk_rows

from ..loop.optimizer import parameter_groups
from ..tasks.feeds import batch_shape
from ..tasks.grafts import weightless_graft
from ..tasks.language_kinds import kind_of
from ..tasks.text import model_config
from .schema import PretrainedRecipe, TextRecipe

logger = logging.getLogger(__name__)

# Activations that one layer keeps for each token, in multiples of its width and of its MLP's width.
_SAVED_WIDTHS, _SAVED_INNER_WIDTHS = 12, 1
# The rest is left to the driver, to communication buffers and to fragmentation.
_USABLE_SHARE = 0.85


class Memory(NamedTuple):
    fixed: int  # bytes
    per_row: int

    def at(self, rows: int) -> int:
        return self.fixed + rows * self.per_row


def weightless_model(recipe: TextRecipe) -> PreTrainedModel:
    config = model_config(recipe)
    if isinstance(recipe, PretrainedRecipe):
        return weightless_graft(recipe, config)
    if recipe.tokenizer and not recipe.init_from and "vocab_size" not in recipe.model:
        config.vocab_size = len(load_tokenizer(recipe.tokenizer))
    with torch.device("meta"):
        return AutoModelForCausalLM.from_config(config)


def estimate(recipe: TextRecipe, processes: int, mixed_precision: str) -> Memory:
    model, half = weightless_model(recipe), mixed_precision == "bf16"
    config, parameters = model.config, model.num_parameters(only_trainable=True)
    kind = kind_of(config, recipe)
    parts = kind.describe(model, recipe, kind.flops)
    # Each weight has itself and its gradient in float32, and one moment under Muon or two under AdamW.
    state = sum(
        weight.numel() * (12 if optimizer == "muon" else 16)
        for optimizer, groups in parameter_groups(model, parts, recipe).items()
        for group in groups
        for weight in group["params"]
    )
    state += sum(weight.nbytes for weight in model.parameters() if not weight.requires_grad)
    if recipe.fsdp and processes > 1:
        layers = [sum(weight.numel() for weight in layer.parameters()) for layer in parts.run_once]
        gathered = model.num_parameters() - sum(layers) + 2 * max(layers, default=0)
        state = state // (recipe.fsdp_group_size or processes) + 8 * gathered
    elif processes > 1:
        state += 4 * parameters  # DDP's buckets
    head = model.lm_head.weight
    output_layer = 4 * head.numel() * head.requires_grad + config.vocab_size * (
        8 * chunk_rows("cuda", config.vocab_size)
    )

    width, inner = config.hidden_size, config.intermediate_size
    # Under autocast the norms and the residual stream stay in float32, and the MLP does not.
    layer = _SAVED_WIDTHS * width * (3 if half else 4) + _SAVED_INNER_WIDTHS * inner * (2 if half else 4)
    token = kind.activation_bytes(recipe, layer, 4 * width if recipe.activation_checkpointing else layer)
    return Memory(state + 2 * half * parameters + output_layer, token * batch_shape(recipe, config, processes)[1])


def device_gigabytes(recipe: TextRecipe, device: torch.device) -> float:
    """What the micro-batch has to fit. 0 if it is to stay as it is."""
    if recipe.device_memory_gb != "auto":
        return recipe.device_memory_gb
    if device.type == "mps":
        return torch.mps.recommended_max_memory() / 1e9
    return 0 if device.type == "cpu" else torch.get_device_module(device).mem_get_info(device)[0] / 1e9


def fitted(recipe: TextRecipe, processes: int, mixed_precision: str, gigabytes: float) -> TextRecipe:
    """With the micro-batch lowered as far as needed. The global batch, and so the gradient, stay the same."""
    if not gigabytes:
        return recipe
    memory = estimate(recipe, processes, mixed_precision)
    fitting = int((_USABLE_SHARE * 1e9 * gigabytes - memory.fixed) // memory.per_row)
    own_rows = -(-batch_shape(recipe, model_config(recipe), processes)[0] // processes)
    if fitting >= min(own_rows, recipe.per_device_train_batch_size):
        return recipe
    if fitting < 1:
        logger.warning(
            "By estimate even one row needs %.1f GB, which may not fit. Try --activation_checkpointing or --fsdp.",
            memory.at(1) / 1e9,
        )
    rows = -(-own_rows // -(-own_rows // max(1, fitting)))  # as few micro-batches, but even ones
    logger.info("Taking micro-batches of %d row(s), to fit %.1f GB.", rows, gigabytes)
    return replace(recipe, per_device_train_batch_size=rows)
