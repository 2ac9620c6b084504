"""Tiny random models of many families, with no weight at its initial value."""

import torch
from transformers import AutoConfig, AutoModelForCausalLM

from helpers import random_baseline, random_model
from modeling_attractor import AttractorForCausalLM

SHAPE = {"vocab_size": 64, "hidden_size": 32, "num_hidden_layers": 2, "num_attention_heads": 4}
SHAPE |= {"max_position_embeddings": 64, "bos_token_id": 1, "eos_token_id": 2, "pad_token_id": 0}
GROUPED = {"intermediate_size": 48, "num_key_value_heads": 2}
WINDOWED = GROUPED | {"head_dim": 8, "sliding_window": 4, "layer_types": ["sliding_attention", "full_attention"]}
FAMILIES = {
    "llama": GROUPED | {"tie_word_embeddings": True},
    "mistral": GROUPED | {"sliding_window": 4},
    "qwen2": GROUPED,
    "qwen3": GROUPED | {"head_dim": 8},
    "gemma2": WINDOWED | {"final_logit_softcapping": 3.0},
    "gemma3_text": WINDOWED,
    "phi": {"intermediate_size": 48},  # a bias in the output layer
    "mixtral": GROUPED | {"num_local_experts": 3},
    "gpt2": {},
    "gpt_neox": {"intermediate_size": 48},
    "granite": GROUPED | {"logits_scaling": 6.0},
    "nanochat": GROUPED,  # one norm for the embeddings and the end
    "lfm2": GROUPED | {"layer_types": ["conv", "full_attention"]},  # a cache that holds more than keys and values
}
OURS = {
    "our transformer": lambda: random_baseline("transformer"),
    "no attractor": lambda: random_model(num_attractor_layers=0),
}


def perturbed(model, part="", size=0.08):
    with torch.no_grad():
        for name, weight in model.named_parameters():
            if part in name:
                weight.add_(size * torch.randn_like(weight))
    return model.eval()


def tiny_backbone(family, **fields):
    if family in OURS:
        return OURS[family]()
    config = AutoConfig.for_model(family, **SHAPE | FAMILIES.get(family, {}) | fields)
    return perturbed(AutoModelForCausalLM.from_config(config))


def working_graft(backbone, size=0.05, **settings):
    return perturbed(AttractorForCausalLM.from_backbone(backbone, **{"gate_init": 0.3} | settings), "attractor", size)
