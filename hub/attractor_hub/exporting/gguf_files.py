"""Writes a model of transformers as a GGUF file, the one file that llama.cpp and Ollama read.

It takes the Apertus that the paper's model becomes, and the backbones that are laid out as Llama is. llama.cpp's own
converter knows many more, and takes the folder that the other format of `attractor export` writes.
"""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import torch
from torch import Tensor
from transformers import PreTrainedConfig, PreTrainedTokenizerFast

from attractor_data.errors import require

from .gguf_tokenizers import add_tokenizer, splitting_rule

# These are llama.cpp's names for the architectures, by transformers' `model_type`.
_ARCHITECTURES = {"apertus": "apertus", "llama": "llama", "mistral": "llama", "qwen2": "qwen2", "qwen3": "qwen3"}
# These are GGUF's names for the precisions.
_PRECISIONS = {torch.float32: "F32", torch.float16: "F16", torch.bfloat16: "BF16"}


def check_fits_gguf(config: PreTrainedConfig, tokenizer: PreTrainedTokenizerFast) -> None:
    """Refuses a model that llama.cpp would compute otherwise from our file.

    Args:
        config: The configuration of a model of one of transformers' own classes.
        tokenizer: Its tokenizer.

    Raises:
        ValueError: If the architecture, one of its options or the tokenizer does not fit.
    """
    require("gguf", "gguf")
    obstacle = _obstacle(config)
    if obstacle is not None:
        raise ValueError(
            f"This command writes no GGUF file for {obstacle}. Export with --format transformers, and give that folder "
            "to llama.cpp's convert_hf_to_gguf.py."
        )
    splitting_rule(tokenizer)


def _obstacle(config: PreTrainedConfig) -> str | None:
    """Names what `write_gguf` cannot write of this model, or returns None."""
    architecture = _ARCHITECTURES.get(config.model_type)
    if architecture is None:
        return f"a {config.model_type} model, only for {', '.join(_ARCHITECTURES)}"
    if getattr(config, "sliding_window", None):
        return "a model with a sliding window"
    if config.hidden_act != ("xielu" if architecture == "apertus" else "silu"):
        return f"a model with the activation {config.hidden_act}"
    if architecture != "llama" and getattr(config, "attention_bias", False):
        return f"a {config.model_type} model with biases in its attention"
    rope_type = config.rope_parameters["rope_type"]
    if rope_type != "default" and (rope_type, architecture) != ("llama3", "llama"):
        return f"a model whose rotary positions are scaled by {rope_type}"
    return None


def write_gguf(model: Any, tokenizer: PreTrainedTokenizerFast, path: Path, name: str) -> None:
    """Writes a model and its tokenizer into a GGUF file. The matrices keep the model's precision.

    Args:
        model: A model on the CPU that `check_fits_gguf` accepts.
        tokenizer: Its tokenizer.
        path: The new file.
        name: The name that llama.cpp shows for the model.
    """
    import gguf

    config = model.config
    architecture = _ARCHITECTURES[config.model_type]
    precision = _PRECISIONS[model.dtype]
    writer = gguf.GGUFWriter(path, architecture)
    writer.add_name(name)
    writer.add_file_type(gguf.LlamaFileType["ALL_F32" if precision == "F32" else f"MOSTLY_{precision}"])
    _add_sizes(writer, model)
    if architecture == "apertus":
        _add_activations(writer, model)
    add_tokenizer(writer, tokenizer, config.vocab_size, model.generation_config)

    gguf_names = gguf.get_tensor_name_map(gguf.MODEL_ARCH[architecture.upper()], config.num_hidden_layers)
    for weight_name, weight in _weights(model, architecture):
        # llama.cpp takes vectors only in float32.
        data_type = gguf.GGMLQuantizationType[precision if weight.ndim > 1 else "F32"]
        data = gguf.quantize(weight.float().numpy(), data_type)
        layer_name, _, kind = weight_name.rpartition(".")
        writer.add_tensor(f"{gguf_names[layer_name]}.{kind}", data, raw_dtype=data_type)
    writer.write_header_to_file()
    writer.write_kv_data_to_file()
    writer.write_tensors_to_file()
    writer.close()


def _add_sizes(writer: Any, model: Any) -> None:
    """Writes the sizes of the model's layers, and the constants of its norms and its rotary positions."""
    config = model.config
    head_dim = model.model.layers[0].self_attn.head_dim
    writer.add_vocab_size(config.vocab_size)
    writer.add_context_length(config.max_position_embeddings)
    writer.add_block_count(config.num_hidden_layers)
    writer.add_embedding_length(config.hidden_size)
    writer.add_feed_forward_length(config.intermediate_size)
    writer.add_head_count(config.num_attention_heads)
    writer.add_head_count_kv(config.num_key_value_heads)
    writer.add_key_length(head_dim)
    writer.add_value_length(head_dim)
    writer.add_rope_dimension_count(head_dim)
    writer.add_rope_freq_base(config.rope_parameters["rope_theta"])
    writer.add_layer_norm_rms_eps(config.rms_norm_eps)


def _add_activations(writer: Any, model: Any) -> None:
    """Writes the four numbers of each layer's xIELU, Apertus's activation, which GGUF keeps among its settings."""
    activations = [layer.mlp.act_fn for layer in model.model.layers]
    writer.add_xielu_alpha_p([activation.alpha_p.item() for activation in activations])
    writer.add_xielu_alpha_n([activation.alpha_n.item() for activation in activations])
    writer.add_xielu_beta([activation.beta.item() for activation in activations])
    writer.add_xielu_eps([activation.eps.item() for activation in activations])


def _weights(model: Any, architecture: str) -> Iterator[tuple[str, Tensor]]:
    """Yields the weights as llama.cpp's `architecture` needs them, each under its name in transformers."""
    config = model.config
    # llama.cpp takes the embeddings for an output layer that is missing, except in an Apertus.
    omits_output_layer = config.tie_word_embeddings and architecture != "apertus"
    head_dim = model.model.layers[0].self_attn.head_dim
    for name, weight in model.state_dict().items():
        if ".act_fn." in name or (name == "lm_head.weight" and omits_output_layer):
            continue
        if architecture == "llama" and (".q_proj." in name or ".k_proj." in name):
            # transformers rotates each channel with the one half a head away, and this architecture with its neighbour.
            weight = weight.unflatten(0, (-1, 2, head_dim // 2)).transpose(1, 2).flatten(0, 2)
        yield name, weight

    if config.rope_parameters["rope_type"] != "default":
        # llama.cpp divides each of the usual rotary frequencies by a stored factor.
        usual_frequencies = config.rope_parameters["rope_theta"] ** (torch.arange(0, head_dim, 2) / -head_dim)
        yield "rope_freqs.weight", usual_frequencies / model.model.rotary_emb.inv_freq
