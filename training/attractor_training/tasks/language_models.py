"""What the tasks that train a causal model share, whether it is an Attractor model or a baseline."""

from pathlib import Path

from transformers import AutoModelForCausalLM, PreTrainedModel, PreTrainedTokenizerFast

from attractor_eval.perplexity import SOLVER_STATISTICS
from attractor_hub.loading import load_config, load_weights
from attractor_hub.sources import special_token_ids
from modeling_attractor.configuration_common import DecoderConfig

from ..recipes.schema import LanguageRecipe

SHAPE_FIELDS = (
    *("vocab_size", "hidden_size", "intermediate_size", "num_attention_heads", "num_backbone_layers"),
    *("num_attractor_layers", "tie_word_embeddings", "injection", "gate_init", "attractor_output_scale"),
    *("num_prelude_layers", "num_core_layers", "num_coda_layers", "value_embeddings", "attractor_block"),
    *("q_norm_weight", "attractor_reads", "distance_biases", "standardize_reads", "output_gate"),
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


def auxiliary_mean(totals: dict[str, float]) -> dict[str, float]:
    """In the unit of `loss`, which leaves it out."""
    return {"auxiliary_loss": totals["auxiliary_loss"] / max(1, totals["items"])} if "auxiliary_loss" in totals else {}
