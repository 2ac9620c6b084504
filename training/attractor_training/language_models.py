"""What the tasks that train a causal model share, whether it is an Attractor model or a baseline."""

from pathlib import Path
from typing import Any

from torch import Tensor
from transformers import AutoModelForCausalLM, PreTrainedModel, PreTrainedTokenizerFast

from attractor_eval.perplexity import SOLVER_STATISTICS, solver_totals
from attractor_hub.loading import load_config, load_weights, special_token_ids
from modeling_attractor import BaselineConfig
from modeling_attractor.configuration_decoder import DecoderConfig

from .flops import attractor_flops, baseline_flops
from .recipe import LanguageRecipe

SHAPE_FIELDS = (
    *("vocab_size", "hidden_size", "intermediate_size", "num_attention_heads", "num_backbone_layers"),
    *("num_attractor_layers", "tie_word_embeddings", "injection", "gate_init", "attractor_output_scale"),
    *("num_prelude_layers", "num_core_layers", "num_coda_layers", "value_embeddings"),
)
TOKEN_MEANS = (*SOLVER_STATISTICS, "adjoint_iterations", "loops", "backprop_loops")


def open_model(
    recipe: LanguageRecipe, config: DecoderConfig, tokenizer: PreTrainedTokenizerFast, checkpoint: Path | None
) -> PreTrainedModel:
    """The checkpoint's, or else one of `config` with the tokenizer's vocabulary."""
    if checkpoint:
        config = load_config(str(checkpoint))
    else:
        _fit_to_tokenizer(recipe, config, tokenizer)
    if source := str(checkpoint) if checkpoint else recipe.init_from:
        model = load_weights(AutoModelForCausalLM, source, config, dtype="float32")
    else:
        model = AutoModelForCausalLM.from_config(config, dtype="float32")
    if recipe.activation_checkpointing:
        model.activation_checkpointing_enable()
    return model


def _fit_to_tokenizer(recipe: LanguageRecipe, config: DecoderConfig, tokenizer: PreTrainedTokenizerFast) -> None:
    tokens = len(tokenizer)
    if not (recipe.init_from or (recipe.tokenizer and "vocab_size" in recipe.model)):
        config.vocab_size = tokens
    elif tokens > config.vocab_size:
        raise ValueError(f"The tokenizer has {tokens:,} tokens, more than the model's {config.vocab_size:,}.")
    config.update(special_token_ids(tokenizer))
    tokenizer.model_max_length = config.max_position_embeddings


def token_totals(output: Any, config: DecoderConfig, counted: Tensor) -> dict[str, Tensor]:
    """What sums to `TOKEN_MEANS` over the `counted` (batch, length) tokens, and the loss without its penalties."""
    if isinstance(config, BaselineConfig):
        if output.loops is None:
            return {}
        loops = {"loops": output.loops, "backprop_loops": output.loops.clamp_max(config.num_backprop_loops)}
        return {name: (each * counted.sum(dim=1)).sum() for name, each in loops.items()}
    totals = dict(zip(SOLVER_STATISTICS, solver_totals(output, counted), strict=True))
    if output.auxiliary_loss is not None:
        totals["loss"] = (output.loss - output.auxiliary_loss).detach()  # so that recipes can be compared
    if output.adjoint_iterations is not None:
        # A view, so that it shows what the backward pass will count.
        totals["adjoint_iterations"] = output.adjoint_iterations.expand(int(counted.sum()))
    return totals


def measured_flops(config: DecoderConfig, length: int, means: dict[str, float], fixed_passes: bool) -> float:
    """For one token, from a step's `TOKEN_MEANS`."""
    if isinstance(config, BaselineConfig):
        return baseline_flops(config, length, means.get("loops", 0), means.get("backprop_loops", 0))
    return attractor_flops(config, length, means["solver_iterations"], means.get("adjoint_iterations", 0), fixed_passes)
