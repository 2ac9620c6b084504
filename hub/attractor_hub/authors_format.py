"""Translates the language models of the paper's authors (github.com/jacobfa/Attractor) into ours.

`translate_config` turns their `config.json` into an `AttractorConfig`, and `translate_weights` turns their state dict
into one for `AttractorForCausalLM`. Nothing is dropped in silence: every field and every tensor is used, is listed
here as irrelevant, or is refused by name.

The paper is "Solve the Loop". "Their" names are those in the authors' code, and "our" names are those in this package.
A model has two stacks of layers: the *backbone*, which runs once, and the *attractor*, which a solver iterates to a
fixed point. The gradient through that fixed point may take a second solve, which they call "backward" and we call
"adjoint".
"""

import re
from typing import Any

import torch
from huggingface_hub.errors import StrictDataclassError
from torch import Tensor

from modeling_attractor import AttractorConfig, AttractorForCausalLM

# Maps their name of each field that a configuration must have to our name.
_REQUIRED_FIELDS = {
    "n_embd": "hidden_size",
    "num_attention_heads": "num_attention_heads",
    "n_backbone_layers": "num_backbone_layers",
    "n_fp_blocks": "num_attractor_layers",
    "block_size": "max_position_embeddings",
    "vocab_size": "vocab_size",
}
# The same for the fields that may be absent or null, in which case our default applies.
_OPTIONAL_FIELDS = {
    "intermediate_size": "intermediate_size",
    "norm_eps": "rms_norm_eps",
    "tie_embeddings": "tie_word_embeddings",
    "tol": "solver_tol",
    "max_iter": "solver_max_iter",
    "min_iter": "solver_min_iter",
    "anderson_m": "anderson_window",
    "anderson_beta": "anderson_beta",
    "backward_tol": "adjoint_tol",
    "backward_max_iter": "adjoint_max_iter",
    "backward_min_iter": "adjoint_min_iter",
    "adjoint_grad_clip": "neumann_clip",
    "rope_settings.rope_base": "rope_theta",
}
# These map their `solver` to ours, and their `backward_type` to our `gradient`. Each lists their default first.
# "fpi" and "picard" both mean plain fixed-point iteration.
_SOLVERS = {"anderson": "anderson", "fpi": "picard"}
_GRADIENTS = {"onestep": "neumann", "anderson": "implicit", "picard": "implicit"}
# The fields that must have one of these values, because another would change what the model computes.
_FIXED_FIELDS: dict[str, tuple[Any, ...]] = {
    "_class_name": ("AttractorConfig", "EQLMConfig"),
    "model_class_name": ("Attractor", "EQLM"),
    "architecture_class_name": ("Attractor", "EQLM"),
    "block_class_name": ("TransformerPreNormBlock",),
    "norm_class_name": ("RMSNorm",),
    "mlp_class_name": ("BaseMLP",),
    "nonlin_name": ("ReLU2",),
    "attn_impl": ("flash", "sdpa"),
    "init_strategy": ("scaled-zero",),  # This also decides how embeddings and logits are scaled.
    "mup_model_scaling_factor": (1,),
    "rope_settings.use_rope": (True,),
    "rope_settings.rope_condense_ratio": (1,),
    "randomize_positions_from": (None,),
    "use_abacus": (False,),
    "bias": (False,),
    "qk_bias": (False,),
    "qk_norm": (True,),
    "clip_qkv": (None,),
    "debias_attention": (False,),
    "center_attention": (False,),
    "logit_softcap": (None,),
    "causal": (True,),
}
# Names, initialization, optimizer settings and choices of kernel do not change what a trained model computes.
_IRRELEVANT_FIELDS = {
    "name",
    "hf_config",
    "init_orthogonal",
    "skip_initialization",
    "fp_lr_scale",
    "fp_wd",
    "use_fused_head",
    "activation_checkpoint_impl",
    "simple_ops",
    "strategy",
}

# Distributed training, `torch.compile` and Lightning each wrap a module, which adds one of these parts to a name.
_WRAPPER_NAMES = re.compile(r"(?:(?<=\.)|^)(?:(?:module|_orig_mod|_forward_module)\.)+")
# They name a layer's weights `transformer.{stack}.{index}.{weight}`.
_LAYER_WEIGHT_NAME = re.compile(r"transformer\.(\w+)\.(\d+)\.(.+)")
# These map their names to ours: for the weights outside the layers, for the two stacks of layers (the backbone and the
# attractor), and for the weights within a layer.
_TOP_LEVEL_WEIGHTS = {
    "transformer.wte.weight": "model.embed_tokens.weight",
    "transformer.ln_f.weight": "model.norm.weight",
    "lm_head.weight": "lm_head.weight",
}
_STACKS = {"prelude": "model.layers", "core_block": "model.attractor.layers"}
_LAYER_WEIGHTS = {
    "norm_1.weight": "input_layernorm.weight",
    "attn.c_q.weight": "self_attn.q_proj.weight",
    "attn.c_k.weight": "self_attn.k_proj.weight",
    "attn.c_v.weight": "self_attn.v_proj.weight",
    "attn.c_proj.weight": "self_attn.o_proj.weight",
    "norm_2.weight": "post_attention_layernorm.weight",
    "mlp.fc.weight": "mlp.up_proj.weight",
    "mlp.proj.weight": "mlp.down_proj.weight",
    "raw_gamma_attn": "attn_gate",
    "raw_gamma_mlp": "mlp_gate",
}
_TIED_WEIGHTS = ("model.embed_tokens.weight", "lm_head.weight")
# An error lists at most this many names of missing weights.
_NAMES_IN_AN_ERROR = 5


def is_authors_config(fields: dict[str, Any]) -> bool:
    """Returns whether a `config.json` is in the authors' format, and not in that of transformers.

    Args:
        fields: The content of the file.
    """
    return "model_type" not in fields and "n_embd" in fields


def translate_config(their_config: dict[str, Any]) -> AttractorConfig:
    """Translates the authors' configuration.

    Args:
        their_config: The content of their `config.json`. It is not changed.

    Returns:
        The configuration of a model that computes the same function.

    Raises:
        ValueError: If a field is missing or unknown, or has a value that our model does not support.
    """
    _refuse_transformers_config(their_config)

    # Each step removes the fields that it has dealt with, so those that remain at the end are unknown.
    remaining = {name: value for name, value in their_config.items() if name not in _IRRELEVANT_FIELDS}
    if isinstance(remaining.get("rope_settings"), dict):
        for name, value in remaining.pop("rope_settings").items():
            remaining[f"rope_settings.{name}"] = value

    for name, allowed_values in _FIXED_FIELDS.items():
        _pop_allowed(remaining, name, allowed_values)
    our_fields = _pop_translated_fields(remaining)
    if remaining:
        raise ValueError(f"Cannot convert the unknown configuration field(s) {', '.join(sorted(remaining))}.")

    try:
        return AttractorConfig(**our_fields)
    except StrictDataclassError as error:
        raise ValueError(f"Cannot convert this configuration. {error}") from error


def _refuse_transformers_config(fields: dict[str, Any]) -> None:
    """Raises for a model that needs no conversion, and says what to do with it instead."""
    if "model_type" not in fields:
        return
    if str(fields["model_type"]).startswith("attractor"):
        advice = "load it with from_pretrained"
    else:
        advice = "put an attractor on it with from_backbone, or `attractor train pretrained --backbone`"
    raise ValueError(f"This is a transformers model already (it has a model_type): {advice}.")


def _pop_allowed(remaining: dict[str, Any], name: str, allowed_values: tuple[Any, ...]) -> Any:
    """Removes a field and returns its value, which must be allowed. An absent field has the first allowed value."""
    value = remaining.pop(name, allowed_values[0])
    if value not in allowed_values:
        supported = " or ".join(repr(allowed) for allowed in allowed_values)
        raise ValueError(f"Cannot convert {name}={value!r}: only {supported} is supported.")
    return value


def _pop_translated_fields(remaining: dict[str, Any]) -> dict[str, Any]:
    """Removes the fields that our configuration has too, and returns them as arguments of `AttractorConfig`."""
    for name in (*_REQUIRED_FIELDS, "layer_scale_init"):
        if not isinstance(remaining.get(name), int | float):
            raise ValueError(f"Cannot convert a configuration without a number for {name}.")

    fields = {our_name: remaining.pop(their_name) for their_name, our_name in _REQUIRED_FIELDS.items()}
    for their_name, our_name in _OPTIONAL_FIELDS.items():
        value = remaining.pop(their_name, None)
        if value is not None:
            fields[our_name] = value

    their_solver = _pop_allowed(remaining, "solver", tuple(_SOLVERS))
    their_gradient = _pop_allowed(remaining, "backward_type", tuple(_GRADIENTS))
    fields["solver"] = _SOLVERS[their_solver]
    fields["gradient"] = _GRADIENTS[their_gradient]
    # Their backward solve uses the settings of the forward solve wherever it has none of its own.
    for setting in ("tol", "max_iter", "min_iter"):
        if f"solver_{setting}" in fields:
            fields.setdefault(f"adjoint_{setting}", fields[f"solver_{setting}"])

    # Only a model with a key head for each query head, and an attractor as wide as its backbone, is converted.
    _pop_allowed(remaining, "num_key_value_heads", (fields["num_attention_heads"], None))
    _pop_allowed(remaining, "recurrent_embedding_dimension", (fields["hidden_size"], None))

    # The gates, which they call gammas, scale what attention and the MLP add in each of the attractor's layers.
    fields["gate_max"] = remaining.pop("gamma_max", None) or 1.0
    fields["gate_init"] = min(remaining.pop("layer_scale_init"), fields["gate_max"])

    # They pad the vocabulary, and their softmax runs over the padding rows too. So those rows must stay.
    multiple = remaining.pop("padding_multiple", None) or 1
    padded_vocab_size = remaining.pop("padded_vocab_size", None)
    if not padded_vocab_size:
        num_padding_rows = -fields["vocab_size"] % multiple
        padded_vocab_size = fields["vocab_size"] + num_padding_rows
    fields["vocab_size"] = padded_vocab_size
    return fields


def translate_weights(their_weights: dict[str, Tensor], config: AttractorConfig) -> dict[str, Tensor]:
    """Translates the authors' state dict. It may also be a dictionary of gradients under the same names.

    Args:
        their_weights: Their tensors, by name. A name may have the prefixes of distributed or compiled training.
        config: The configuration that `translate_config` returned.

    Returns:
        A complete state dict for `AttractorForCausalLM(config)`.

    Raises:
        ValueError: If a tensor is missing, has no place in the model, or has the wrong shape.
    """
    with torch.device("meta"):
        empty_model = AttractorForCausalLM(config)
    expected_shapes = {name: tensor.shape for name, tensor in empty_model.state_dict().items()}

    weights: dict[str, Tensor] = {}
    for their_name, tensor in their_weights.items():
        unwrapped_name = _WRAPPER_NAMES.sub("", their_name)
        if unwrapped_name == "freqs_cis":  # This is the rotary table, which our model computes from its configuration.
            continue
        name = _our_weight_name(unwrapped_name)
        if name is None or name not in expected_shapes or name in weights or not isinstance(tensor, Tensor):
            raise ValueError(f"Cannot convert {their_name}: the configured model has no place for it.")
        if tensor.shape != expected_shapes[name]:
            raise ValueError(
                f"Cannot convert {their_name}: its shape is {tuple(tensor.shape)}, "
                f"and the configuration needs {tuple(expected_shapes[name])}."
            )
        if name.endswith(("q_proj.weight", "k_proj.weight")):
            tensor = _reorder_for_rope(tensor, config.num_attention_heads)
        weights[name] = tensor.contiguous()

    if config.tie_word_embeddings:
        _tie_embeddings(weights)
    missing_names = expected_shapes.keys() - weights.keys()
    if missing_names:
        their_names = [name for name in _their_weight_names(config) if _our_weight_name(name) in missing_names]
        examples = ", ".join(their_names[:_NAMES_IN_AN_ERROR])
        raise ValueError(f"Cannot convert: the weights lack {len(their_names)} tensor(s): {examples}.")
    return weights


def _our_weight_name(their_name: str) -> str | None:
    """Returns our name for one of their weights, or None if we do not know the weight."""
    match = _LAYER_WEIGHT_NAME.fullmatch(their_name)
    if match is None:
        return _TOP_LEVEL_WEIGHTS.get(their_name)
    stack, index, weight = match.groups()
    if stack not in _STACKS or weight not in _LAYER_WEIGHTS:
        return None
    return f"{_STACKS[stack]}.{index}.{_LAYER_WEIGHTS[weight]}"


def _their_weight_names(config: AttractorConfig) -> list[str]:
    """Lists every name that one of their weights could have, so that an error can name a missing weight as they do."""
    names = list(_TOP_LEVEL_WEIGHTS)
    for stack in _STACKS:
        for index in range(config.num_hidden_layers):
            names += [f"transformer.{stack}.{index}.{weight}" for weight in _LAYER_WEIGHTS]
    return names


def _reorder_for_rope(weight: Tensor, num_heads: int) -> Tensor:
    """Reorders the rows of a query or key projection, so that each head has its even channels before its odd ones.

    Their RoPE rotates adjacent channels together, while transformers pairs channel `i` with `i + head_dim / 2`.
    """
    by_pair = weight.unflatten(0, (num_heads, -1, 2))  # (heads, head_dim / 2, 2, hidden_size)
    by_half = by_pair.transpose(1, 2)  # (heads, 2, head_dim / 2, hidden_size)
    return by_half.flatten(0, 2)


def _tie_embeddings(weights: dict[str, Tensor]) -> None:
    """Puts one tensor under the names of both the embedding and the output head. A checkpoint may have just one."""
    copies = [weights[name] for name in _TIED_WEIGHTS if name in weights]
    if not copies:
        return
    if not torch.equal(copies[0], copies[-1]):
        raise ValueError("Cannot convert: tie_embeddings is set, but lm_head.weight is not transformer.wte.weight.")
    for name in _TIED_WEIGHTS:
        weights[name] = copies[0]
