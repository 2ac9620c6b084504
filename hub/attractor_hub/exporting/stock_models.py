"""Turns an Attractor language model into a *stock* model, which is one of a class that transformers has itself.

The stock model is the *backbone*, the Transformer that runs before the attractor. So it gives the logits that the
Attractor model gives at `solver_max_iter=0`. A *graft*, which is an attractor on a pretrained backbone, becomes that
backbone's own class again. The paper's model becomes an Apertus, whose layers can compute exactly what ours do.
"""

import copy
import math
from typing import Any

import torch
from torch import Tensor
from transformers import ApertusConfig, ApertusForCausalLM, GenerationConfig, PreTrainedConfig, PreTrainedModel

from modeling_attractor import AttractorConfig
from modeling_attractor.attention import QK_NORM_EPS
from modeling_attractor.backbones import new_causal_lm, text_decoder
from modeling_attractor.configuration_attractor_graft import GraftConfig, StepsConfig
from modeling_attractor.configuration_common import FULL_ATTENTION, LANGUAGE_SOLVER_ARGUMENTS
from modeling_attractor.layers import MLP_SCALE
from modeling_attractor.runtime.backbone_probe import probe_tokens

from ..lora import dequantize

Weights = dict[str, Tensor]

# Apertus's activation, xIELU, is softplus(alpha_p) · x² + beta · x above zero, and a multiple of
# beta + softplus(alpha_n) below it. With these values it is our squared ReLU. `eps` keeps its default.
_SQUARED_RELU = {"alpha_p": [math.log(math.e - 1)], "alpha_n": [-100.0], "beta": 0.0, "eps": -1e-6}
# These fields have the same name and meaning in our configuration and in Apertus's.
_SHARED_FIELDS = (
    "vocab_size",
    "hidden_size",
    "intermediate_size",
    "num_attention_heads",
    "max_position_embeddings",
    "rms_norm_eps",
    "tie_word_embeddings",
    "bos_token_id",
    "eos_token_id",
    "pad_token_id",
)


def stock_config(config: PreTrainedConfig) -> PreTrainedConfig:
    """Returns the configuration that `stock_model` gives to a model's backbone.

    Args:
        config: The configuration of an Attractor language model.

    Raises:
        ValueError: If it is another kind of model, or no class of transformers can compute its backbone.
    """
    if not isinstance(config, AttractorConfig):
        raise ValueError(
            f"Only an Attractor language model can be exported, and this model's type is {config.model_type}. If it is "
            "an export already, give the run that it came from."
        )
    if isinstance(config, StepsConfig):
        raise ValueError(
            "All that this model has learned is in its attractor, so an export would leave just its backbone, "
            "unchanged. Use the model as it is, or serve it with `attractor serve`."
        )
    if not isinstance(config, GraftConfig):
        return _apertus_config(config)

    backbone_config: Any = copy.deepcopy(config.backbone_config)
    if backbone_config.model_type.startswith("attractor"):
        raise ValueError("This model's backbone is itself a model of this package, so it cannot do without our code.")
    vars(backbone_config).pop("quantization_config", None)
    return backbone_config


def stock_model(model: Any) -> PreTrainedModel:
    """Builds a stock model from the weights of an Attractor model's backbone, and checks its logits.

    Args:
        model: An Attractor language model, in evaluation mode. If its backbone is quantized, that is undone in place.

    Returns:
        The stock model, on the CPU. It may share weights with `model`.

    Raises:
        ValueError: If no class of transformers can compute the backbone.
    """
    config = stock_config(model.config)
    if isinstance(model.config, GraftConfig):
        dequantize(model)
        model_class, weights = _pretrained_backbone(model)
    else:
        model_class = ApertusForCausalLM
        weights = _apertus_weights(model)

    dtype = model.get_input_embeddings().weight.dtype
    stock, report = model_class.from_pretrained(
        None, config=config, state_dict=weights, dtype=dtype, output_loading_info=True
    )
    if report["missing_keys"]:
        raise ValueError(
            f"{model_class.__name__} has weights that text does not reach, such as {min(report['missing_keys'])}. "
            "This model did not keep them, so it cannot be exported."
        )
    stock.generation_config = _without_solver_arguments(model.generation_config)
    _check_same_logits(model, stock)
    return stock


def _apertus_config(config: AttractorConfig) -> ApertusConfig:
    """Returns the configuration of an Apertus that has the layers of the paper's backbone."""
    layers = range(config.num_backbone_layers)
    if not layers:
        raise ValueError("This model has no backbone, so nothing is left of it without the solver.")
    unusual_parts = {
        "distance_biases": config.distance_biases > 0,
        "a sliding_window": any(config.type_of_layers()[index] != FULL_ATTENTION for index in layers),
        "no_rope_layers": not all(config.uses_rope(index) for index in layers),
    }
    for part, is_present in unusual_parts.items():
        if is_present:
            raise ValueError(
                f"This model's backbone has {part}, which the stock architecture lacks. To run it without its solver, "
                "load it as it is, with solver_max_iter=0."
            )
    return ApertusConfig(
        **{name: getattr(config, name) for name in _SHARED_FIELDS},
        num_hidden_layers=len(layers),
        rope_parameters={"rope_type": "default", "rope_theta": float(config.rope_theta)},
    )


@torch.no_grad()
def _apertus_weights(model: Any) -> Weights:
    """Returns the weights with which an Apertus computes the backbone of the paper's model."""
    config = model.config
    # Apertus normalizes queries and keys with the larger epsilon of its other norms. Larger inputs make up for that.
    query_scale = math.sqrt(config.rms_norm_eps / QK_NORM_EPS)
    weights = {
        "model.embed_tokens.weight": model.model.embed_tokens.weight,
        "model.norm.weight": model.model.norm.weight,
    }
    if not config.tie_word_embeddings:
        weights["lm_head.weight"] = model.lm_head.weight

    for index, layer in enumerate(model.model.layers):
        attention = layer.self_attn
        layer_weights = {
            "attention_layernorm.weight": layer.input_layernorm.weight,
            "self_attn.q_proj.weight": attention.q_proj.weight * query_scale,
            "self_attn.k_proj.weight": attention.k_proj.weight * query_scale,
            "self_attn.v_proj.weight": attention.v_proj.weight,
            "self_attn.o_proj.weight": attention.o_proj.weight,
            "self_attn.q_norm.weight": attention.q_norm.weight if attention.q_norm else torch.ones(config.head_dim),
            "self_attn.k_norm.weight": torch.ones(config.head_dim),
            "feedforward_layernorm.weight": layer.post_attention_layernorm.weight,
            "mlp.up_proj.weight": layer.mlp.up_proj.weight,
            "mlp.down_proj.weight": layer.mlp.down_proj.weight * MLP_SCALE,
        }
        layer_weights |= {f"mlp.act_fn.{name}": torch.tensor(value) for name, value in _SQUARED_RELU.items()}
        weights |= {f"model.layers.{index}.{name}": weight for name, weight in layer_weights.items()}
    return weights


def _pretrained_backbone(model: Any) -> tuple[Any, Weights]:
    """Returns the class of a graft's backbone, and the graft's weights under the names that they have in that class."""
    config = model.config
    with torch.device("meta"):
        # If the backbone has code of its own, the user has trusted it in loading the graft.
        empty = new_causal_lm(config, trust_remote_code=True)
    names = {module: name for name, module in empty.named_modules()}
    decoder_name = names[text_decoder(empty)]

    # The graft took the backbone apart, and kept whatever comes between its last layer and its output layer as `norm`.
    parts = {decoder_name: model.model.backbone, names[empty.get_output_embeddings()]: model.lm_head}
    if config.backbone_norm:
        parts[f"{decoder_name}.{config.backbone_norm}"] = model.model.norm
    else:
        parts |= zip(config.backbone_head or [], model.model.norm, strict=True)
    weights: Weights = {}
    for name, module in parts.items():
        weights |= module.state_dict(prefix=f"{name}.")
    return type(empty), weights


def _without_solver_arguments(generation_config: GenerationConfig) -> GenerationConfig:
    """Returns the settings of generation without those that a stock model's `generate` would refuse."""
    fields = generation_config.to_diff_dict()
    return GenerationConfig(**{name: value for name, value in fields.items() if name not in LANGUAGE_SOLVER_ARGUMENTS})


@torch.no_grad()
def _check_same_logits(model: Any, stock: PreTrainedModel) -> None:
    """Raises unless the stock model gives the logits of the Attractor model at 0 iterations, up to rounding."""
    tokens = probe_tokens(model)
    expected = model(tokens, solver_max_iter=0, use_cache=False).logits.float().cpu()
    found = stock(input_ids=tokens.cpu(), use_cache=False).logits.float()
    tolerance = torch.finfo(stock.dtype).eps ** 0.5 * expected.abs().max()
    if not (found - expected).abs().max() <= tolerance:  # This also holds for NaN.
        raise ValueError(f"As a {type(stock).__name__}, this model would give other logits, so it cannot be exported.")
