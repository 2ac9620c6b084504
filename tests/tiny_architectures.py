"""Builds a tiny random model of any architecture that transformers lists as generating text.

An architecture's default configuration describes a large model. `tiny_config` shrinks each of its fields by the field's
name, so that a new architecture needs no entry here unless its sizes constrain each other in a way of their own.
"""

import dataclasses
import re

import torch
from transformers import CONFIG_MAPPING, AutoModelForCausalLM, AutoModelForImageTextToText, PreTrainedConfig
from transformers.models.auto import modeling_auto

CAUSAL = list(modeling_auto.MODEL_FOR_CAUSAL_LM_MAPPING_NAMES)
IMAGE_TEXT = modeling_auto.MODEL_FOR_IMAGE_TEXT_TO_TEXT_MAPPING_NAMES
MULTIMODAL = [name for name in IMAGE_TEXT if name not in CAUSAL]

VOCAB, WIDTH, HEADS, HEAD_DIM, LAYERS = 128, 32, 2, 16, 4
MOST_WEIGHTS = 8_000_000
LAYER_COUNT = r"(num|n)_(hidden_|decoder_|encoder_)?(layers?|blocks)|(de|en)coder_layers|depth"
# Some defaults leave these fields empty, although the model cannot be built so.
NEEDED = r"head_dim|num_key_value_heads|num_experts_per_tok|n_(routed|shared)_experts"
# The first pattern that matches the whole of a field's name gives its value.
SIZES = {
    r".*vocab_size.*|codebook_size|num_embeddings": VOCAB,
    LAYER_COUNT: LAYERS,
    r"first_k_dense_replace|num_dense_layers|moe_layer_start_index|.*n_group(s)?|topk_group|num_codebooks": 1,
    r"num_kv_shared_layers|num_nextn_predict_layers|num_mtp_layers|mtp_num_hidden_layers": 0,
    r"(attn|expert)_layer_period|full_attention_interval|sliding_window_pattern": 2,
    r"(attn|expert)_layer_offset": 1,
    # Attention that keeps only its best few keys would break the ties of a random model differently in each call.
    r"index_topk|keep_window_size": 64,
    r".*(experts_per_tok(en)?|top_?k(_experts)?|moe_k)": 2,
    r".*shared_experts?": 1,
    r".*experts|zero_expert_num": 4,
    r"mamba_(n|num)_heads": 2 * WIDTH // HEAD_DIM,
    r".*heads?(_per_layer)?|n_head_kv": HEADS,
    r"qk_(rope|nope)_head_dim|rotary_dim": HEAD_DIM // 2,
    r".*head_?(dim|size)|.*d_head|dim_head|kv_channels|d_kv": HEAD_DIM,
    r"mamba_d_ssm": 2 * WIDTH,
    r".*(state_size|d_state|lora_rank|lowrank|chunk_size|_rank)": 8,
    r".*(intermediate|ffn|inner|mlp|_ff|dff).*": 48,
    r".*(hidden_size|hidden_dim|embed.*|emb_dim|d_model|n_embd|width|channels|projection_dim|output_dim).*|dim": WIDTH,
    r".*(window|window_size)|attention_chunk_size": 8,
    r".*max_position_embeddings|n_positions|max_seq_len|max_target_positions": 128,
}
# These architectures have sizes that constrain each other, or defaults that describe no model.
FIELDS = {
    "bamba": {"mamba_d_head": HEAD_DIM, "attn_layer_indices": [1]},
    "dbrx": {"attn_config": {"kv_n_heads": HEADS, "rope_theta": 1e4, "clip_qkv": 8.0}},
    "deepseek_ocr2_text": {"mlp_layer_types": ["dense", "sparse"] * 2},
    "granite4_vision": {"deepstack_layer_map": [[-1, 0]], "downsample_rate": "1/1"}
    | {"vision_config": {"model_type": "siglip_vision_model", "hidden_size": 64, "num_attention_heads": HEADS}},
    "chameleon": {"vocabulary_map": {"<image>": VOCAB - 1}},
    "emu3": {"vocabulary_map": {"<image>": VOCAB - 1}},
    "falcon_h1": {"mamba_d_head": HEAD_DIM},
    "gpt_neo": {"attention_types": [[["global", "local"], 2]]},
    "granitemoehybrid": {"mamba_d_head": HEAD_DIM, "layer_types": ["linear_attention", "full_attention"] * 2},
    "lfm2_moe": {"layer_types": ["conv", "full_attention"] * 2},
    "longcat_flash": {"head_dim": HEAD_DIM // 2},
    "mamba2": {"num_heads": 4},
    "mimo_v2_flash": {"num_key_value_heads": 1},
    "mistral_large4_text": {"kv_source_layers": [0, 1, 2, 2]},
    "moshi": {"sliding_window": 64},
    "qwen2_5_omni_thinker": {"vision_start_token_id": VOCAB - 1},
    "qwen3_omni_moe_thinker": {"vision_start_token_id": VOCAB - 1},
    "qwen4_exp_text": {"indexer_n_heads": HEADS, "indexer_kv_heads": 1, "indexer_head_dim": HEAD_DIM}
    | {"indexer_budget": 64, "indexer_compress_ratio": 2},
    "xlm": {"causal": True},
    "reformer": {"axial_pos_embds": False, "attn_layers": ["local"] * 2},
    "xlstm": {"hidden_size": 128, "embedding_dim": 128},
    "xmod": {"default_language": "en_XX"},
    "zamba": {"layers_block_type": ["linear_attention", "hybrid"] * 2},
}


def tiny_config(config_class, default=None):
    """Returns the fields that shrink a configuration, with a dictionary for each configuration inside it."""
    default = default or config_class()
    depth = getattr(default, "num_hidden_layers", None)
    fields = {}
    for field in dataclasses.fields(default):
        name, value = field.name, vars(default).get(field.name)
        if isinstance(value, PreTrainedConfig):
            fields[name] = value.to_diff_dict() if not dataclasses.is_dataclass(value) else nested(value)
        elif isinstance(value, list | tuple) and len(value) == depth and depth > LAYERS:
            fields[name] = one_of_each_kind(name, list(value))
        elif isinstance(value, int | list) and not isinstance(value, bool) and re.search(r"token_(id|index)$", name):
            fields[name] = {"pad_token_id": 0, "bos_token_id": 1, "eos_token_id": 2}.get(
                name, VOCAB - 1 - len(fields) % 24
            )
        elif value is None and re.fullmatch(NEEDED, name):
            fields[name] = next(size for pattern, size in SIZES.items() if re.fullmatch(pattern, name))
        elif type(value) is int and field.default is not None:
            size = next((size for pattern, size in SIZES.items() if re.fullmatch(pattern, name)), value)
            is_raised = re.fullmatch(LAYER_COUNT, name) or "head" in name
            fields[name] = size if is_raised and value > 1 else min(size, value)
        elif name == "rope_parameters" and isinstance(value, dict):
            fields[name] = without_large_rope(value, default)
        elif name == "is_decoder":
            fields[name] = True
    return fields | FIELDS.get(default.model_type, {})


def nested(config):
    return tiny_config(type(config), config) | ({"model_type": config.model_type} if config.model_type else {})


def one_of_each_kind(name, values):
    """Shortens a list that has an entry for each layer, and keeps every kind of layer."""
    if type(values[0]) is int and re.search("head|size|dim", name):
        return [next(size for pattern, size in SIZES.items() if re.fullmatch(pattern, name))] * LAYERS
    kept = values[:LAYERS]
    for position, value in enumerate(dict.fromkeys(str(value) for value in values if value not in kept)):
        kept[-1 - position % LAYERS] = next(each for each in values if str(each) == value)
    return kept


def without_large_rope(rope, config):
    """Fits the sections of multimodal rotary positions to a small head."""
    if "mrope_section" not in {*rope, *(config.ignore_keys_at_rope_validation or ())} or "rope_type" not in rope:
        return rope
    pairs = int(HEAD_DIM * rope.get("partial_rotary_factor", 1)) // 2
    return rope | {"mrope_section": [pairs // 4, pairs // 4, pairs - 2 * (pairs // 4)]}


def tiny_architecture(name):
    """Returns a tiny model with no weight at its initial value. It raises whatever transformers raises."""
    config_class = CONFIG_MAPPING[name]
    config = config_class(**tiny_config(config_class))
    auto_class = AutoModelForImageTextToText if name in IMAGE_TEXT else AutoModelForCausalLM
    with torch.device("meta"):
        weights = auto_class.from_config(config).num_parameters()
    if weights > MOST_WEIGHTS:
        raise MemoryError(f"{weights:,} weights are left")
    torch.manual_seed(0)
    model = auto_class.from_config(config, dtype=torch.float32).eval()
    with torch.no_grad():
        for weight in model.parameters():
            if weight.is_floating_point():
                weight.add_(0.08 * torch.randn_like(weight))
    return model
