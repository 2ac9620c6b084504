"""Translates the configuration and weights that the paper's authors save (github.com/jacobfa/Attractor).

Every field and tensor is used, listed here as irrelevant, or refused by name.
"""

import re
from typing import Any

import torch
from huggingface_hub.errors import StrictDataclassError
from torch import Tensor

from modeling_attractor import AttractorConfig, AttractorForCausalLM

_REQUIRED = {
    "n_embd": "hidden_size",
    "num_attention_heads": "num_attention_heads",
    "n_backbone_layers": "num_backbone_layers",
    "n_fp_blocks": "num_attractor_layers",
    "block_size": "max_position_embeddings",
    "vocab_size": "vocab_size",
}
_OPTIONAL = {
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
_CHOICES = {
    "solver": ("solver", {"anderson": "anderson", "fpi": "picard"}),
    "backward_type": ("gradient", {"onestep": "neumann", "anderson": "implicit", "picard": "implicit"}),
}
# Other values would change what the model computes.
_FIXED: dict[str, tuple[Any, ...]] = {
    "_class_name": ("AttractorConfig", "EQLMConfig"),
    "model_class_name": ("Attractor", "EQLM"),
    "architecture_class_name": ("Attractor", "EQLM"),
    "block_class_name": ("TransformerPreNormBlock",),
    "norm_class_name": ("RMSNorm",),
    "mlp_class_name": ("BaseMLP",),
    "nonlin_name": ("ReLU2",),
    "attn_impl": ("flash", "sdpa"),
    "init_strategy": ("scaled-zero",),  # it also decides how embeddings and logits are scaled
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
# Names, initialization, optimizer settings and choices of kernel.
_IRRELEVANT = {
    *("name", "hf_config", "init_orthogonal", "skip_initialization", "fp_lr_scale", "fp_wd"),
    *("use_fused_head", "activation_checkpoint_impl", "simple_ops", "strategy"),
}

_WRAPPERS = re.compile(r"(?:(?<=\.)|^)(?:(?:module|_orig_mod|_forward_module)\.)+")
_TOP_LEVEL = {
    "transformer.wte.weight": "model.embed_tokens.weight",
    "transformer.ln_f.weight": "model.norm.weight",
    "lm_head.weight": "lm_head.weight",
}
_STACKS = {"prelude": "model.layers", "core_block": "model.attractor.layers"}
_IN_LAYER = {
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


def translate_config(theirs: dict[str, Any]) -> AttractorConfig:
    if "model_type" in theirs:
        is_ours = str(theirs["model_type"]).startswith("attractor")
        advice = "put an attractor on it with from_backbone, or `attractor train pretrained --backbone`"
        advice = "load it with from_pretrained" if is_ours else advice
        raise ValueError(f"This is a transformers model already (it has a model_type): {advice}.")
    fields = {name: value for name, value in theirs.items() if name not in _IRRELEVANT}
    if isinstance(fields.get("rope_settings"), dict):
        fields |= {f"rope_settings.{name}": value for name, value in fields.pop("rope_settings").items()}

    def take_allowed(name: str, allowed: tuple[Any, ...]) -> Any:
        if (value := fields.pop(name, allowed[0])) not in allowed:
            raise ValueError(f"Cannot convert {name}={value!r}: only {' or '.join(map(repr, allowed))} is supported.")
        return value

    for name, allowed in _FIXED.items():
        take_allowed(name, allowed)
    for name in (*_REQUIRED, "layer_scale_init"):
        if not isinstance(fields.get(name), int | float):
            raise ValueError(f"Cannot convert a configuration without a number for {name}.")
    ours = {new: fields.pop(old) for old, new in _REQUIRED.items()}
    ours |= {new: value for old, new in _OPTIONAL.items() if (value := fields.pop(old, None)) is not None}
    ours |= {new: choices[take_allowed(old, tuple(choices))] for old, (new, choices) in _CHOICES.items()}
    for budget in ("tol", "max_iter", "min_iter"):
        if f"solver_{budget}" in ours:
            ours.setdefault(f"adjoint_{budget}", ours[f"solver_{budget}"])
    take_allowed("num_key_value_heads", (ours["num_attention_heads"], None))
    take_allowed("recurrent_embedding_dimension", (ours["hidden_size"], None))
    ours["gate_max"] = fields.pop("gamma_max", None) or 1.0
    ours["gate_init"] = min(fields.pop("layer_scale_init"), ours["gate_max"])
    # Their softmax runs over the padding rows too, so these stay.
    multiple = fields.pop("padding_multiple", 1)
    ours["vocab_size"] = fields.pop("padded_vocab_size", None) or -(-ours["vocab_size"] // multiple) * multiple
    if fields:
        raise ValueError(f"Cannot convert the unknown configuration field(s) {', '.join(sorted(fields))}.")
    try:
        return AttractorConfig(**ours)
    except StrictDataclassError as error:
        raise ValueError(f"Cannot convert this configuration. {error}") from error


def _our_name(name: str) -> str | None:
    match = re.fullmatch(r"transformer\.(\w+)\.(\d+)\.(.+)", name)
    if match and match[1] in _STACKS and match[3] in _IN_LAYER:
        return f"{_STACKS[match[1]]}.{match[2]}.{_IN_LAYER[match[3]]}"
    return _TOP_LEVEL.get(name)


def translate_weights(theirs: dict[str, Tensor], config: AttractorConfig) -> dict[str, Tensor]:
    with torch.device("meta"):
        shapes = {name: tensor.shape for name, tensor in AttractorForCausalLM(config).state_dict().items()}
    ours: dict[str, Tensor] = {}
    for their_name, tensor in theirs.items():
        bare_name = _WRAPPERS.sub("", their_name)
        if bare_name == "freqs_cis":  # the rotary table, which follows from the configuration
            continue
        name = _our_name(bare_name)
        if name is None or name not in shapes or name in ours or not isinstance(tensor, Tensor):
            raise ValueError(f"Cannot convert {their_name}: the configured model has no place for it.")
        if tensor.shape != shapes[name]:
            raise ValueError(
                f"Cannot convert {their_name}: its shape is {tuple(tensor.shape)}, "
                f"and the configuration needs {tuple(shapes[name])}."
            )
        if name.endswith(("q_proj.weight", "k_proj.weight")):
            # They rotate adjacent channels together; transformers pairs channel i with i + head_dim / 2.
            tensor = tensor.unflatten(0, (config.num_attention_heads, -1, 2)).transpose(1, 2).flatten(0, 2)
        ours[name] = tensor.contiguous()

    tied = ("model.embed_tokens.weight", "lm_head.weight")
    if config.tie_word_embeddings and (copies := [ours[name] for name in tied if name in ours]):
        if not torch.equal(copies[0], copies[-1]):
            raise ValueError("Cannot convert: tie_embeddings is set, but lm_head.weight is not transformer.wte.weight.")
        ours |= dict.fromkeys(tied, copies[0])
    if missing := shapes.keys() - ours.keys():
        layers = range(config.num_hidden_layers)
        known = [*_TOP_LEVEL, *(f"transformer.{s}.{i}.{part}" for s in _STACKS for i in layers for part in _IN_LAYER)]
        names = [name for name in known if _our_name(name) in missing]
        raise ValueError(f"Cannot convert: the weights lack {len(names)} tensor(s): {', '.join(names[:5])}.")
    return ours
