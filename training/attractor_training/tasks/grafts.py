"""The model of a `pretrained` recipe: an attractor on a backbone that is frozen, adapted by LoRA, or trained whole."""

from pathlib import Path
from typing import Any

import torch

from attractor_data.files.names import without_revision
from attractor_hub.loading import load_config
from attractor_hub.trained_weights import add_lora, is_added, load_graft, load_trained
from modeling_attractor.configuration_attractor_graft import GraftConfig
from modeling_attractor.modeling_attractor_graft import GraftForCausalLM
from modeling_attractor.runtime.backbone import graft_config, load_backbone, on_backbone

from ..loop.hardware import has_fast_bfloat16, training_device
from ..loop.task import configured
from ..recipes.schema import BackboneRecipe
from .language_models import SHAPE_FIELDS


def planned_config(recipe: BackboneRecipe) -> GraftConfig:
    if recipe.init_from:
        config = configured(recipe, SHAPE_FIELDS)
    elif recipe.backbone:
        name, revision = without_revision(recipe.backbone)
        config = graft_config(name, recipe.model, revision=revision, trust_remote_code=recipe.trust_remote_code)
    else:
        raise ValueError("Name the pretrained model with --backbone, such as HuggingFaceTB/SmolLM2-135M-Instruct.")
    if recipe.backbone_training == "frozen" and not config.num_attractor_layers:
        raise ValueError("With a frozen backbone and no attractor layers, nothing would train. Change one of the two.")
    return config


def lora_of(recipe: BackboneRecipe) -> dict[str, Any] | None:
    return {"r": recipe.lora_rank, "lora_alpha": recipe.lora_alpha} if recipe.backbone_training == "lora" else None


def own_dtype(config: GraftConfig) -> torch.dtype:
    return getattr(config.backbone_config, "dtype", None) or torch.float32


def training_dtype(recipe: BackboneRecipe, config: GraftConfig) -> torch.dtype:
    """The backbone's own, unless its weights are trained, or a CPU would only emulate it."""
    own, device = own_dtype(config), training_device()
    is_emulated = device.type == "cpu" and not (own == torch.bfloat16 and has_fast_bfloat16(device))
    return torch.float32 if recipe.backbone_training == "full" or is_emulated else own


def open_graft(recipe: BackboneRecipe, config: GraftConfig, checkpoint: Path | None) -> GraftForCausalLM:
    options = {"dtype": training_dtype(recipe, config), "trust_remote_code": recipe.trust_remote_code}
    if checkpoint is None and recipe.init_from:
        model = _as_trained(load_graft(recipe.init_from, config, **options), recipe, is_new=True)
    elif checkpoint is None:
        model = _as_trained(on_backbone(config, load_backbone(config, **options)), recipe, is_new=True)
    elif recipe.backbone_training == "full":
        model = load_graft(str(checkpoint), load_config(str(checkpoint)), **options)
    else:
        model = _as_trained(load_trained(str(checkpoint), load_config(str(checkpoint)), **options), recipe, False)
    if recipe.activation_checkpointing:
        model.activation_checkpointing_enable()
    return model


def weightless_graft(recipe: BackboneRecipe, config: GraftConfig) -> GraftForCausalLM:
    dtype = training_dtype(recipe, config)
    with torch.device("meta"):
        model = GraftForCausalLM(config, trusts_backbone=recipe.trust_remote_code)
        for part in (model.model.backbone, model.lm_head):
            part.to(dtype)
        return _as_trained(model, recipe, is_new=True)


def _as_trained(model: GraftForCausalLM, recipe: BackboneRecipe, is_new: bool) -> GraftForCausalLM:
    if is_new and (lora := lora_of(recipe)):
        add_lora(model, lora)
    for name, weight in model.named_parameters():
        weight.requires_grad_(recipe.backbone_training == "full" or is_added(name))
    return model
