"""Adds a LoRA adapter to a graft's backbone, and makes it a lasting part of the model when training is over.

A *graft* is an attractor on a pretrained language model, its *backbone*. The adapter's *settings* are arguments of
PEFT's `LoraConfig`. They are saved with the trained weights, so that loading adapts the same layers.
"""

from collections import Counter
from collections.abc import Sequence
from typing import Any

import torch
from torch import nn

from modeling_attractor.backbones import LINEAR_CLASSES, add_adapter
from modeling_attractor.modeling_attractor_graft import GraftForCausalLM
from modeling_attractor.runtime.backbone_probe import layers_without_gradient

from .token_rows import ROW_UPDATES, merge_token_rows


def is_added_weight(name: str) -> bool:
    """Returns whether a weight was added to the backbone, as part of the attractor, of LoRA or of a token's row.

    Args:
        name: The weight's name in the graft's state dict.
    """
    is_lora = ".lora_A." in name or ".lora_B." in name
    return name.startswith("model.attractor") or is_lora or name.endswith(ROW_UPDATES)


def plan_lora(
    model: GraftForCausalLM, rank: int, alpha: int, layer_names: Sequence[str] | None = None
) -> dict[str, Any]:
    """Works out the settings of an adapter that goes only on layers which can learn from text.

    Args:
        model: The graft. If its weights are on the meta device, only the layers outside its language model are known to
            be of no use.
        rank: The adapter's rank.
        alpha: The adapter's update is scaled by this number divided by the rank.
        layer_names: The last parts of the names of the layers to adapt, such as "q_proj". None means all linear layers.

    Returns:
        The settings for `add_lora`. A model that has an adapter for good keeps that one's settings.

    Raises:
        ValueError: If one of `layer_names` names no such layer, or the model's own adapter has another size.
    """
    existing = model.config.backbone_lora
    if existing:
        if (rank, alpha) != (existing["r"], existing["lora_alpha"]) or layer_names:
            raise ValueError(
                f"This model's own adapter is trained further. Pass --lora_rank {existing['r']} --lora_alpha "
                f"{existing['lora_alpha']}, and no --lora_target_modules."
            )
        return existing

    decoder = model.model.backbone
    useless = (
        _layers_outside_language_model(decoder) if model.device.type == "meta" else layers_without_gradient(decoder)
    )
    # A GPU's kernel for Mamba may read the weights of these two without calling them. PEFT always refuses the first.
    read_directly = ["out_proj"] if layer_names else ["out_proj", "x_proj"]
    unsafe = [f"{mixer}.{name}" for mixer in _mamba_layers(decoder) for name in read_directly]
    excluded = sorted({*useless, *unsafe, *_layers_that_share_weights(decoder), *_namesakes_of_linear_layers(decoder)})
    settings: dict[str, Any] = {"r": rank, "lora_alpha": alpha}
    if excluded:
        settings["exclude_modules"] = excluded
    if layer_names:
        _check_layer_names(layer_names, [name for name in _linear_layers(decoder) if name not in excluded])
        settings["target_modules"] = list(layer_names)
    return settings


def add_lora(model: GraftForCausalLM, settings: dict[str, Any]) -> None:
    """Adds an adapter to the backbone in place, unless the model has one for good.

    Args:
        model: The graft.
        settings: What `plan_lora` returned, now or when the adapter was trained.
    """
    if not model.config.backbone_lora:
        add_adapter(model.model.backbone, settings)


def lora_of(model: GraftForCausalLM) -> dict[str, Any] | None:
    """Returns the settings of the adapter that a graft's backbone has, or None if it has none.

    Args:
        model: The graft.
    """
    return getattr(model.model.backbone, "lora_settings", None)


def merge_lora(model: GraftForCausalLM) -> None:
    """Makes any adapter, and the tokens' rows that were trained with it, a part of the model that is saved with it.

    The adapter is merged into the backbone's weights. Quantized weights would round most of it away, so there it stays
    apart, and the configuration records it.

    Args:
        model: The graft, which is changed in place.
    """
    from peft.tuners.lora import LoraLayer  # peft is slow to import, and most models do not need it.

    merge_token_rows(model)
    if model.config.is_quantized:
        model.config.backbone_lora = lora_of(model)
        return
    # Inner layers come first, since the adapters of a mixture's experts wrap one another.
    for name, module in reversed(list(model.named_modules())):
        if isinstance(module, LoraLayer):
            module.merge()
            model.set_submodule(name, module.base_layer)
    if lora_of(model):
        del model.model.backbone.peft_config
        del model.model.backbone.lora_settings


@torch.no_grad()
def dequantize(model: GraftForCausalLM) -> None:
    """Gives a quantized backbone ordinary weights again, and adds its adapter to them. Any other is left as it is.

    Args:
        model: The graft, which is changed in place.

    Raises:
        ValueError: If transformers cannot undo this kind of quantization.
    """
    from peft.tuners.lora import LoraLayer

    if not model.config.is_quantized:
        return
    try:
        model.dequantize(model.get_input_embeddings().weight.dtype)
    except NotImplementedError as error:
        raise ValueError("transformers cannot turn this backbone's quantized weights into ordinary ones.") from error
    # `merge` would not do, because each adapter still takes the layer under it to be quantized.
    for name, module in list(model.named_modules()):
        if isinstance(module, LoraLayer):
            (adapter_name,) = module.active_adapters
            module.base_layer.weight += module.get_delta_weight(adapter_name)
            model.set_submodule(name, module.base_layer)


def _linear_layers(decoder: nn.Module) -> dict[str, nn.Module]:
    """Returns the linear layers of a backbone's decoder by their names."""
    return {name: module for name, module in decoder.named_modules() if isinstance(module, LINEAR_CLASSES)}


def _layers_outside_language_model(decoder: Any) -> list[str]:
    """Names the linear layers that are no part of the language model, such as those that encode images."""
    language_modules = set(decoder.get_decoder().modules())
    return [name for name, layer in _linear_layers(decoder).items() if layer not in language_modules]


def _layers_that_share_weights(decoder: nn.Module) -> list[str]:
    """Names the linear layers that have one weight between them. Their separate adapters could not be merged."""
    layers = _linear_layers(decoder)
    counts = Counter(layer.weight for layer in layers.values())
    return [name for name, layer in layers.items() if counts[layer.weight] > 1]


def _namesakes_of_linear_layers(decoder: nn.Module) -> list[str]:
    """Names the modules that are called as some linear layer is. In a mixture of experts, PEFT would take them too."""
    layers = _linear_layers(decoder)
    last_parts = {name.rpartition(".")[2] for name in layers}
    return [name for name, _ in decoder.named_modules() if name not in layers and name.rpartition(".")[2] in last_parts]


def _mamba_layers(decoder: nn.Module) -> list[str]:
    """Names a decoder's state-space layers, which are known by the matrices A and D of their equation."""
    return [name for name, module in decoder.named_modules() if hasattr(module, "A_log") and hasattr(module, "D")]


def _check_layer_names(wanted_names: Sequence[str], usable_names: list[str]) -> None:
    """Raises unless each of the user's names ends the full name of a layer that can take an adapter."""
    for wanted in wanted_names:
        if not any(f".{name}".endswith(f".{wanted}") for name in usable_names):
            choices = ", ".join(sorted({name.rpartition(".")[2] for name in usable_names}))
            raise ValueError(
                f"The backbone has no linear layer {wanted!r} that can learn from text. Choose from {choices}."
            )
