"""Builds the models that most benchmarks compare: an Attractor model, and a plain Transformer of the same size.

Their weights are random, since the time and the memory of a fixed number of iterations do not depend on the weights.
"""

from typing import Any

import torch
from transformers import ArceeConfig, ArceeForCausalLM, NanoChatConfig, NanoChatForCausalLM

from modeling_attractor import AttractorConfig, AttractorForCausalLM

# A preset is a built-in configuration. This one has 140 million parameters.
DEFAULT_PRESET = "140m"
# With no tolerance, the solver makes exactly this many iterations, whatever the weights are.
SIX_ITERATIONS: dict[str, Any] = {"solver_tol": 0, "solver_max_iter": 6}


def attractor_model(device: torch.device, preset: str = DEFAULT_PRESET, **config_fields: Any) -> AttractorForCausalLM:
    """Builds an Attractor model that makes six iterations for every token.

    Args:
        device: The device to put the model on.
        preset: The name of the configuration.
        **config_fields: Fields to change in that configuration.

    Returns:
        The model, in evaluation mode.
    """
    config = AttractorConfig.from_preset(preset, **SIX_ITERATIONS | config_fields)
    return _with_random_weights(AttractorForCausalLM, config, device)


def baseline_model(device: torch.device, preset: str = DEFAULT_PRESET) -> NanoChatForCausalLM:
    """Builds a Transformer from transformers that has the layers and the parameter count of an Attractor model.

    Args:
        device: The device to put the model on.
        preset: The name of the Attractor model's configuration.

    Returns:
        The model, in evaluation mode.
    """
    config = NanoChatConfig(**_sizes_of(preset), final_logit_softcapping=None)
    return _with_random_weights(NanoChatForCausalLM, config, device)


def vllm_baseline_model(device: torch.device, preset: str = DEFAULT_PRESET) -> ArceeForCausalLM:
    """Builds a Transformer of the size of `baseline_model`, in an architecture that vLLM implements itself.

    Arcee is Llama with our squared ReLU in its MLP. It does not normalize its queries and keys, which favours it.

    Args:
        device: The device to put the model on.
        preset: The name of the Attractor model's configuration.

    Returns:
        The model, in evaluation mode.
    """
    return _with_random_weights(ArceeForCausalLM, ArceeConfig(**_sizes_of(preset), bos_token_id=None), device)


def _sizes_of(preset: str) -> dict[str, Any]:
    """Returns the fields that give a stock Transformer the size of a preset, and no end token."""
    config = AttractorConfig.from_preset(preset)
    names = ("vocab_size", "hidden_size", "intermediate_size", "num_attention_heads", "num_hidden_layers")
    return {name: getattr(config, name) for name in names} | {"tie_word_embeddings": True, "eos_token_id": None}


def _with_random_weights(model_class: Any, config: Any, device: torch.device) -> Any:
    """Builds a model without its real initialization, which is slow and leaves some projections at zero.

    The model is first built on the meta device, only to learn the shapes. Each matrix is then drawn with a standard
    deviation of 0.02, and every other weight is 1.
    """
    with torch.device("meta"):
        empty_model = model_class(config)
    weights = {}
    for name, weight in empty_model.named_parameters():
        is_matrix = weight.ndim > 1
        weights[name] = 0.02 * torch.randn(weight.shape) if is_matrix else torch.ones(weight.shape)
    return model_class.from_pretrained(None, config=config, state_dict=weights).to(device)
