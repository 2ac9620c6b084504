"""Builds a graft for training. A graft is an attractor on a pretrained backbone.

A recipe's `backbone_training` says what happens to the backbone: it is "frozen", adapted by "lora", or trained in
"full". The parts that the graft adds are always trained.

A recipe holds the settings of a run. Its `backbone` names a pretrained model to start from, and its `init_from` names a
graft that was saved earlier.
"""

import logging
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import torch
from transformers import PreTrainedTokenizerFast

from attractor_data.files.hub_names import split_revision
from attractor_hub.loading import load_config
from attractor_hub.lora import add_lora, is_added_weight, plan_lora
from attractor_hub.token_rows import add_token_rows, untrained_tokens
from attractor_hub.trained_weights import has_unmerged_lora, load_graft, load_trained
from modeling_attractor.configuration_attractor_graft import GraftConfig
from modeling_attractor.modeling_attractor_graft import GraftForCausalLM
from modeling_attractor.runtime.backbone import GRAFT_CLASSES, add_attractor, graft_config, load_backbone
from modeling_attractor.saving import TRAINED_RECORD

from ..accelerator import mixed_precision
from ..loop.hardware import has_fast_bfloat16, training_device
from ..recipes.presets import CONFIG_CLASSES
from ..recipes.schema import BackboneRecipe
from .language_models import SHAPE_FIELDS
from .model_configs import config_from_recipe

logger = logging.getLogger(__name__)


def planned_config(recipe: BackboneRecipe) -> GraftConfig:
    """Works out the configuration of the graft that a recipe trains, without loading any weights.

    Args:
        recipe: The settings of the run, with a `backbone` or with a saved graft as `init_from`.

    Returns:
        The configuration.

    Raises:
        ValueError: The recipe names no backbone, or would train nothing.
    """
    if recipe.init_from:
        config = config_from_recipe(recipe, SHAPE_FIELDS)
        if has_unmerged_lora(recipe.init_from) and not config.is_quantized:
            # The earlier run's adapters will be merged into the backbone's weights. Half precision would round away
            # most of their small change, so from here on the backbone counts as one that was published in float32.
            config.backbone_config.dtype = torch.float32
    elif recipe.backbone:
        name, revision = split_revision(recipe.backbone)
        config = graft_config(
            name,
            recipe.model,
            CONFIG_CLASSES[recipe.preset],
            revision=revision,
            trust_remote_code=recipe.trust_remote_code,
        )
    else:
        raise ValueError("Name the pretrained model with --backbone, such as HuggingFaceTB/SmolLM2-135M-Instruct.")
    if recipe.backbone_training == "frozen" and not config.num_attractor_layers:
        raise ValueError("With a frozen backbone and no attractor layers, nothing would train. Change one of the two.")
    if config.is_quantized and (recipe.backbone_training == "full" or recipe.fsdp):
        raise ValueError(
            "A quantized backbone cannot be trained in full or sharded. Use --backbone_training lora, without --fsdp."
        )
    return config


def holds_whole_model(folder: Path) -> bool:
    """Tells whether the checkpoint or finished run in `folder` includes the weights of its backbone.

    A folder that holds only the trained weights is marked by the file `TRAINED_RECORD`.
    """
    return not (folder / TRAINED_RECORD).is_file()


def open_graft(recipe: BackboneRecipe, config: GraftConfig, checkpoint: Path | None) -> GraftForCausalLM:
    """Loads the graft of a run, with only the weights that the recipe trains left trainable.

    Args:
        recipe: The settings of the run.
        config: What `planned_config` returned.
        checkpoint: A checkpoint to resume from, the folder of a finished run, or None for a new run.

    Returns:
        The model, with LoRA's adapters if the recipe uses them. In a finished run they may already be merged.
    """
    options: dict[str, Any] = {"dtype": _training_dtype(recipe, config), "trust_remote_code": recipe.trust_remote_code}
    if config.is_quantized:
        options["device_map"] = training_device()  # Weights are quantized for the device that they are loaded onto.
    if checkpoint is None:
        if recipe.init_from:
            model = load_graft(recipe.init_from, config, **options)
        else:
            model = add_attractor(config, load_backbone(config, **options))
        _check_quantized_run_can_finish(model, recipe)
        _prepare_new_graft(model, recipe)
    elif holds_whole_model(checkpoint):
        # Either every weight is trained, or the run has finished and takes no further step. So nothing is frozen.
        model = load_graft(str(checkpoint), load_config(str(checkpoint)), **options)
    else:
        # This checkpoint holds only what is trained, including any adapters. The rest comes from the backbone.
        model = load_trained(str(checkpoint), load_config(str(checkpoint)), **options)
        _mark_trained_weights(model, recipe)
    _set_compute_dtype(model, options["dtype"])
    if recipe.activation_checkpointing:
        model.activation_checkpointing_enable()
    return model


def train_untrained_end_tokens(
    model: GraftForCausalLM, recipe: BackboneRecipe, tokenizer: PreTrainedTokenizerFast, token_ids: Sequence[int]
) -> None:
    """Trains the embeddings of end tokens beside LoRA if the backbone never learned them, so that answers can end.

    A backbone that is trained in full needs no such help. A frozen one stays frozen, and the user is told what to do.

    Args:
        model: The graft of a new run, from `open_graft`.
        recipe: The settings of the run.
        tokenizer: The model's tokenizer.
        token_ids: The tokens that end an answer in the training data.
    """
    if recipe.backbone_training == "full":
        return
    untrained_ids = untrained_tokens(model, token_ids)
    if not untrained_ids:
        return
    names = " and ".join(tokenizer.convert_ids_to_tokens(untrained_ids))
    if recipe.backbone_training == "frozen":
        logger.warning(
            "The backbone never learned the end token %s, and a frozen one cannot, so answers may not end. "
            "Use --backbone_training lora, or the backbone's instruction-tuned version.",
            names,
        )
        return
    logger.info("The backbone never learned the end token %s, so this run trains its embedding too.", names)
    add_token_rows(model, untrained_ids)


def weightless_graft(recipe: BackboneRecipe, config: GraftConfig) -> GraftForCausalLM:
    """Builds on the meta device the model that `open_graft` would return, to count its FLOPs and its memory.

    Args:
        recipe: The settings of the run.
        config: What `planned_config` returned.

    Returns:
        A model whose weights have their shapes, dtypes and `requires_grad` flags, but no values.
    """
    dtype = _training_dtype(recipe, config)
    with torch.device("meta"):
        model = GRAFT_CLASSES[config.model_type](config, trusts_backbone=recipe.trust_remote_code)
        model.model.backbone.to(dtype)
        model.lm_head.to(dtype)
        _prepare_new_graft(model, recipe)
    return model


def backbone_dtype(config: GraftConfig) -> torch.dtype:
    """Returns the dtype in which the backbone of `config` was published."""
    return getattr(config.backbone_config, "dtype", None) or torch.float32


def _training_dtype(recipe: BackboneRecipe, config: GraftConfig) -> torch.dtype:
    """Chooses the backbone's own dtype where that is safe and fast, and float32 elsewhere.

    Float32 is for a backbone whose weights are trained, for a dtype that a CPU would only emulate, and for float16
    without bfloat16 autocast. A token's gradient shrinks as a step grows, and in float16 it would underflow.
    """
    if recipe.backbone_training == "full":
        return torch.float32
    dtype = backbone_dtype(config)
    if dtype == torch.float16 and mixed_precision(recipe) != "bf16":
        return torch.float32
    device = training_device()
    is_native = device.type != "cpu" or (dtype == torch.bfloat16 and has_fast_bfloat16(device))
    return dtype if is_native else torch.float32


def _check_quantized_run_can_finish(model: GraftForCausalLM, recipe: BackboneRecipe) -> None:
    """Raises before the first step if the backbone has a kind of quantization that cannot be trained on or saved."""
    quantizer = getattr(model, "hf_quantizer", None)
    if quantizer is None:
        return
    if recipe.backbone_training == "lora" and not quantizer.is_trainable:
        raise ValueError(
            f"No gradient passes through weights that are quantized by {type(quantizer.quantization_config).__name__}. "
            "Use --backbone_training frozen, or the unquantized model with --load_in_4bit."
        )
    if not recipe.save_only_trained:
        model.record_quantization()


def _set_compute_dtype(model: GraftForCausalLM, dtype: torch.dtype) -> None:
    """Makes 4-bit layers that were published to compute in float16 use `dtype`, in which gradients do not underflow."""
    for module in model.modules():
        if getattr(module, "compute_dtype", None) == torch.float16:
            module.compute_dtype = dtype
            model.hf_quantizer.quantization_config.bnb_4bit_compute_dtype = dtype


def _prepare_new_graft(model: GraftForCausalLM, recipe: BackboneRecipe) -> None:
    """Adds LoRA's adapters if the recipe uses them, and freezes what is not trained."""
    if recipe.backbone_training == "lora":
        add_lora(model, plan_lora(model, recipe.lora_rank, recipe.lora_alpha, recipe.lora_target_modules))
    _mark_trained_weights(model, recipe)


def _mark_trained_weights(model: GraftForCausalLM, recipe: BackboneRecipe) -> None:
    """Makes the added weights trainable, and the backbone's own only if it is trained in full.

    LoRA's adapters count as added weights, except that a frozen backbone's own adapter is frozen with it.
    """
    for name, weight in model.named_parameters():
        is_trained = {"full": True, "lora": is_added_weight(name), "frozen": name.startswith("model.attractor")}
        weight.requires_grad_(is_trained[recipe.backbone_training])
