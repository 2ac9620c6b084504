"""Creates a pretrained language model of any family, takes it apart, and runs its layers.

Such a model is the *backbone* of a *graft*, which is a model that adds an attractor to it. Families differ in how they
are built and called. This file holds what a graft has to know about that, and it names no family. It has three parts:

1. Creating a backbone from its configuration.
2. Taking it apart into its *decoder*, which turns tokens into hidden states, and its *head*, which ends in the output
   layer. A LoRA adapter goes on the decoder.
3. Running the decoder in unusual ways: with a recurrent cache, with no cache of its own, or only through its first
   layers.
"""

from contextlib import ExitStack, suppress
from typing import Any

import torch
from torch import nn
from transformers import (
    MODEL_FOR_CAUSAL_LM_MAPPING,
    MODEL_FOR_IMAGE_TEXT_TO_TEXT_MAPPING,
    AutoConfig,
    AutoModelForCausalLM,
    AutoModelForImageTextToText,
    PreTrainedConfig,
    PreTrainedModel,
)
from transformers.cache_utils import CacheLayerMixin, DynamicLayer, LinearAttentionCacheLayerMixin
from transformers.conversion_mapping import get_model_conversion_mapping
from transformers.modeling_outputs import BaseModelOutput
from transformers.pytorch_utils import Conv1D

from .configuration_attractor_graft import GraftConfig
from .modeling_attractor_lm import AttractorForCausalLM
from .modeling_baseline import BaselineForCausalLM

# ---------------------------------------------------------------------------------------------------------------------
# 1. Creating a backbone
# ---------------------------------------------------------------------------------------------------------------------

# These are not in transformers' tables when a model runs from its saved code.
_OUR_BACKBONES = {"attractor": AttractorForCausalLM, "attractor_baseline": BaselineForCausalLM}


def check_trusted(name: str | None, trust_remote_code: bool | None) -> None:
    """Checks that the user allows a backbone to run code of its own.

    Args:
        name: The backbone's Hub repository or folder, for the error message.
        trust_remote_code: The value that the user gave for that option.

    Raises:
        ValueError: If `trust_remote_code` is False or None.
    """
    if not trust_remote_code:
        raise ValueError(f"The backbone {name} has code of its own, which runs only if you give trust_remote_code.")


def auto_class_for(backbone_config: PreTrainedConfig) -> Any:
    """Chooses the class of transformers that loads a backbone.

    Args:
        backbone_config: The backbone's configuration.

    Returns:
        `AutoModelForCausalLM`, or `AutoModelForImageTextToText` for a multimodal model that only that class can both
        load and create again from the configuration that it keeps.
    """
    config_class = type(backbone_config)
    if config_class not in MODEL_FOR_IMAGE_TEXT_TO_TEXT_MAPPING:
        return AutoModelForCausalLM
    # Of some multimodal models, `AutoModelForCausalLM` loads the language model alone, with only its configuration.
    language_model_class = MODEL_FOR_CAUSAL_LM_MAPPING.get(config_class, None)
    if language_model_class is not None and language_model_class.config_class in MODEL_FOR_CAUSAL_LM_MAPPING:
        return AutoModelForCausalLM
    return AutoModelForImageTextToText


def new_causal_lm(config: GraftConfig, trust_remote_code: bool) -> PreTrainedModel:
    """Creates an untrained model of the backbone's class, with its output layer.

    Args:
        config: The graft's configuration.
        trust_remote_code: Whether a backbone whose class is not in transformers may have its code fetched from where it
            came from.

    Returns:
        The model.

    Raises:
        ValueError: If the configuration has no backbone, or the backbone needs code that is not trusted.
    """
    backbone_config: Any = config.backbone_config
    if backbone_config is None:
        raise ValueError("This configuration has no backbone. Make the model with AttractorForCausalLM.from_backbone.")
    if backbone_config.model_type in _OUR_BACKBONES:
        return _OUR_BACKBONES[backbone_config.model_type](backbone_config)
    if not config.backbone_needs_code:
        return auto_class_for(backbone_config).from_config(backbone_config, trust_remote_code=False)

    # A configuration of the base class has only kept its fields. One of any other class has run its code already,
    # and so was trusted.
    if type(backbone_config) is PreTrainedConfig:
        check_trusted(config.backbone_name, trust_remote_code)
        fetched = AutoConfig.from_pretrained(
            config.backbone_name, revision=config.backbone_revision, trust_remote_code=True
        )
        backbone_config = type(fetched)(**backbone_config.to_dict())
        config.backbone_config = backbone_config
    backbone_config.name_or_path = config.backbone_name  # transformers looks for the model's code there.
    return AutoModelForCausalLM.from_config(
        backbone_config, trust_remote_code=True, code_revision=config.backbone_revision
    )


# ---------------------------------------------------------------------------------------------------------------------
# 2. Taking a backbone apart
# ---------------------------------------------------------------------------------------------------------------------

# GPT-2's `Conv1D` is a linear layer that stores its weight transposed.
LINEAR_CLASSES = (nn.Linear, Conv1D)


def text_decoder(causal_lm: PreTrainedModel) -> PreTrainedModel:
    """Finds the part of a language model that turns tokens into hidden states.

    That is the outermost model inside it that has the token embeddings and lacks the output layer. It is usually
    `base_model`. In a multimodal model it also holds the encoders of images and sound, which text never reaches.

    Args:
        causal_lm: A language model with an output layer.

    Returns:
        The decoder.

    Raises:
        ValueError: If the model has no such part.
    """
    embeddings = causal_lm.get_input_embeddings()
    output_layer = causal_lm.get_output_embeddings()
    for module in causal_lm.modules():
        if not isinstance(module, PreTrainedModel) or output_layer in (None, *module.modules()):
            continue
        with suppress(NotImplementedError):  # A mere wrapper around the decoder does not know its embeddings.
            if module.get_input_embeddings() is embeddings:
                return module
    raise ValueError("it has no output layer that stands apart from the rest")


def separate_head(causal_lm: PreTrainedModel, names: list[str]) -> nn.Sequential:
    """Joins the modules that a language model runs between its decoder and its output layer.

    One of them may hold the output layer, as BERT's head does. An identity then takes that layer's place there.

    Args:
        causal_lm: The language model, which is changed in place.
        names: The names of those modules in `causal_lm`, in the order in which they run. Most models have none.

    Returns:
        A module that runs them in turn.
    """
    head = nn.Sequential(*map(causal_lm.get_submodule, names))
    output_layer = causal_lm.get_output_embeddings()
    for name, module in list(head.named_modules()):
        if module is output_layer:
            parent_name, _, child_name = name.rpartition(".")
            parent = head.get_submodule(parent_name)
            parent.add_module(child_name, nn.Identity())
            if isinstance(getattr(parent, "bias", None), nn.Parameter):
                del parent.bias  # This is only a second name for the output layer's bias.
    return head


def add_adapter(decoder: Any, settings: dict[str, Any]) -> None:
    """Adds a LoRA adapter to a backbone's decoder, in place. Its weights are in float32.

    Args:
        decoder: The decoder.
        settings: Arguments of PEFT's `LoraConfig`, such as `r`. Without `target_modules`, every linear layer is adapted
            that `exclude_modules` does not name. The decoder keeps them as `lora_settings`.

    Raises:
        ModuleNotFoundError: If PEFT is not installed.
    """
    try:
        from peft import LoraConfig, inject_adapter_in_model
    except ModuleNotFoundError as error:
        raise ModuleNotFoundError("This model has a LoRA adapter. Run `pip install peft`.") from error

    has_transposed_weights = any(isinstance(module, Conv1D) for module in decoder.modules())
    defaults = {"target_modules": "all-linear", "fan_in_fan_out": has_transposed_weights}
    inject_adapter_in_model(LoraConfig(**(defaults | settings)), decoder)
    decoder.lora_settings = settings
    for name, weight in decoder.named_parameters():
        if ".lora_" in name:
            weight.data = weight.data.float()  # Half precision would lose small updates.


def renames_from_root(model: PreTrainedModel) -> bool:
    """Tells whether transformers renames a backbone's weights by rules that hold only when it is a model by itself.

    transformers saves weights under the names of their family's first checkpoints. A rule that begins with "^" expects
    the backbone's weights to have no prefix, and in a graft they have one.

    Args:
        model: A graft.
    """
    conversions = get_model_conversion_mapping(model, add_legacy=False)
    return any(pattern.startswith("^") for conversion in conversions for pattern in conversion.source_patterns)


def unquantized_layers(model: nn.Module) -> list[str]:
    """Lists the linear layers that a quantizer has left alone. It replaces either a layer or that layer's weight.

    Args:
        model: A model with a quantized backbone.

    Returns:
        Their names in `model`.
    """
    layers = [(name, module) for name, module in model.named_modules() if type(module) in LINEAR_CLASSES]
    return [name for name, layer in layers if type(layer.weight) is nn.Parameter]


# ---------------------------------------------------------------------------------------------------------------------
# 3. Running the decoder
# ---------------------------------------------------------------------------------------------------------------------


# These inputs of a decoder have an entry for each new token, along this dimension.
_TOKEN_DIMENSIONS = {"input_ids": 1, "inputs_embeds": 1, "position_ids": -1}


def is_recurrent(cache_layer: Any) -> bool:
    """Tells whether a layer of a cache holds a running state, as that of a state-space or a convolutional layer does.

    Args:
        cache_layer: One of a cache's `layers`.
    """
    return isinstance(cache_layer, LinearAttentionCacheLayerMixin)


def run_with_recurrent_cache(decoder: PreTrainedModel, cache_layers: list[Any], inputs: dict[str, Any]) -> Any:
    """Runs a decoder whose cache holds running states, in the only way that all such decoders get right.

    Some of them start their state afresh when they are given several tokens. So after the first call, which reads the
    prompt, the tokens go through one at a time. A decoder without attention also gets no mask of the past tokens, which
    it would take for a mask of the new ones.

    Args:
        decoder: The decoder.
        cache_layers: Its own layers of the cache.
        inputs: Its keyword arguments, which include the cache.

    Returns:
        The decoder's output for all the new tokens.

    Raises:
        ValueError: If attention weights are wanted for several tokens that continue a cache.
    """
    has_past = any(any(layer.has_previous_state.values()) for layer in cache_layers if is_recurrent(layer))
    if not has_past:
        return decoder(**inputs)
    length = inputs["input_ids" if "input_ids" in inputs else "inputs_embeds"].shape[1]
    if length > 1 and inputs.get("output_attentions"):
        raise ValueError("This backbone continues a cache one token at a time. For its attentions, pass one token.")

    has_attention = any(isinstance(layer, CacheLayerMixin) for layer in cache_layers)
    if has_attention and inputs.get("position_ids", ()) is None:
        # Some of these decoders would count from 0 again.
        positions = inputs["cache"].get_seq_length() + torch.arange(length, device=decoder.device)
        inputs = inputs | {"position_ids": positions[None]}
    outputs = [decoder(**_inputs_of_token(inputs, index, length, has_attention)) for index in range(length)]
    if length == 1:
        return outputs[0]
    last_state = torch.cat([output.last_hidden_state for output in outputs], dim=1)
    states_by_layer = zip(*(output.hidden_states or () for output in outputs), strict=True)
    hidden_states = tuple(torch.cat(states, dim=1) for states in states_by_layer)
    return BaseModelOutput(last_hidden_state=last_state, hidden_states=hidden_states)


def _inputs_of_token(inputs: dict[str, Any], index: int, length: int, has_attention: bool) -> dict[str, Any]:
    """Cuts a decoder's inputs for `length` new tokens down to those for the token at `index`."""
    token_inputs = dict(inputs)
    for name, dimension in _TOKEN_DIMENSIONS.items():
        if inputs.get(name) is not None:
            token_inputs[name] = inputs[name].narrow(dimension, index, 1)
    mask = inputs.get("attention_mask")
    if mask is not None:
        column = mask.shape[1] - length + index
        first_column = 0 if has_attention else column
        token_inputs["attention_mask"] = mask[:, first_column : column + 1]
    return token_inputs


class TokenCacheLayer(DynamicLayer):
    """This layer of a cache holds the past tokens themselves, as its keys, and their positions, as its values.

    It takes the place of all the backbone's layers if the backbone cannot continue from transformers' standard cache.
    """


def run_on_all_tokens(decoder: nn.Module, past: TokenCacheLayer, inputs: dict[str, Any]) -> BaseModelOutput:
    """Runs a decoder without a cache on the past tokens and the new ones. That is exact for any decoder, but slow.

    Args:
        decoder: The decoder.
        past: The earlier tokens. It gains the new ones.
        inputs: The decoder's keyword arguments for the new tokens.

    Returns:
        The decoder's output for the new tokens.

    Raises:
        ValueError: If the input is embeddings, or attention weights are wanted.
    """
    if "input_ids" not in inputs or inputs.get("output_attentions"):
        raise ValueError(
            "With a cache, this backbone takes only input_ids and gives no attentions. Pass use_cache=False."
        )
    new_ids = inputs["input_ids"]
    length = new_ids.shape[1]
    positions = inputs.get("position_ids")
    has_positions = positions is not None
    if positions is None:
        positions = past.get_seq_length() + torch.arange(length, device=new_ids.device)
    # A layer of a cache holds tensors of the shape (batch, heads, tokens, width).
    all_ids, all_positions = past.update(new_ids[:, None, :, None], positions.expand_as(new_ids)[:, None, :, None])

    whole_inputs = {name: value for name, value in inputs.items() if name != "cache"}
    whole_inputs |= {"input_ids": all_ids[:, 0, :, 0], "use_cache": False}
    if has_positions:
        whole_inputs["position_ids"] = all_positions[:, 0, :, 0]
    output = decoder(**whole_inputs)
    hidden_states = tuple(state[:, -length:] for state in output.hidden_states or ())
    return BaseModelOutput(last_hidden_state=output.last_hidden_state[:, -length:], hidden_states=hidden_states)


class _EarlyExit(Exception):
    """Ends a backbone's forward pass once enough layers have run."""


def run_first_layers(backbone: PreTrainedModel, num_layers: int, inputs: dict[str, Any]) -> BaseModelOutput:
    """Runs only the backbone's first layers. transformers has no argument for that, so a hook stops the next layer.

    Args:
        backbone: The decoder.
        num_layers: How many of its layers to run.
        inputs: Its keyword arguments.

    Returns:
        An output whose hidden states are the embeddings and the outputs of those layers.
    """
    states: list[Any] = []

    def record_input(_layer: nn.Module, args: tuple[Any, ...], kwargs: dict[str, Any]) -> None:
        states.append(args[0] if args else kwargs["hidden_states"])
        if len(states) > num_layers:
            raise _EarlyExit

    with ExitStack() as hooks, suppress(_EarlyExit):
        for layer in _find_layers(backbone)[: num_layers + 1]:
            hooks.enter_context(layer.register_forward_pre_hook(record_input, with_kwargs=True))
        backbone(**inputs)
    return BaseModelOutput(last_hidden_state=states[-1], hidden_states=tuple(states))


def _find_layers(backbone: PreTrainedModel) -> nn.ModuleList:
    """Finds the list of the backbone's layers by its length, since each family has its own name for it."""
    num_layers = backbone.config.get_text_config(decoder=True).num_hidden_layers
    for module in backbone.modules():
        if isinstance(module, nn.ModuleList) and len(module) == num_layers:
            return module
    raise ValueError(f"This backbone has no list of its {num_layers} layers, so it cannot stop early.")
