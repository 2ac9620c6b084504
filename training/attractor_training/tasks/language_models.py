"""Holds what is shared by the tasks that train our own causal models, whether Attractor models or baselines.

A task gives the training loop its model, its batches and its loss. A baseline is a plain or a looped Transformer. A
recipe holds the settings of a run, and its `init_from` names a saved model to start from.
"""

from pathlib import Path

from transformers import AutoModelForCausalLM, PreTrainedModel, PreTrainedTokenizerFast

from attractor_eval.convergence import SOLVER_STATISTICS
from attractor_hub.loading import load_config, load_weights
from attractor_hub.sources import special_token_ids
from modeling_attractor.configuration_common import DecoderConfig

from ..recipes.schema import LanguageRecipe

# These fields of a configuration shape or initialize the weights, so a run cannot change them in a saved model.
SHAPE_FIELDS = (
    "vocab_size",
    "hidden_size",
    "intermediate_size",
    "num_attention_heads",
    "num_backbone_layers",
    "num_attractor_layers",
    "tie_word_embeddings",
    "injection",
    "gate_init",
    "attractor_output_scale",
    "num_prelude_layers",
    "num_core_layers",
    "num_coda_layers",
    "value_embeddings",
    "attractor_block",
    "q_norm_weight",
    "attractor_reads",
    "distance_biases",
    "standardize_reads",
    "output_gate",
    "reads_steps",
)
# A step sums these statistics over its tokens, and logs their means. The loops are those of a looped baseline.
PER_TOKEN_STATISTICS = (*SOLVER_STATISTICS, "adjoint_iterations", "loops", "backprop_loops")


def open_model(
    recipe: LanguageRecipe, config: DecoderConfig, tokenizer: PreTrainedTokenizerFast, checkpoint: Path | None
) -> PreTrainedModel:
    """Loads the model of a run, or creates it.

    Args:
        recipe: The settings of the run. If it has `init_from`, a new run starts from those weights.
        config: The configuration for a new run, which is fitted to the tokenizer in place.
        tokenizer: The run's tokenizer. In a new run, its `model_max_length` is set to the model's context.
        checkpoint: The folder whose model and configuration to load instead, when the run resumes.

    Returns:
        The model in float32.

    Raises:
        ValueError: The tokenizer has more tokens than a model whose vocabulary is fixed.
    """
    if checkpoint:
        model = load_weights(AutoModelForCausalLM, str(checkpoint), load_config(str(checkpoint)), dtype="float32")
    else:
        _fit_config_to_tokenizer(recipe, config, tokenizer)
        if recipe.init_from:
            model = load_weights(AutoModelForCausalLM, recipe.init_from, config, dtype="float32")
        else:
            model = AutoModelForCausalLM.from_config(config, dtype="float32")
    if recipe.activation_checkpointing:
        model.activation_checkpointing_enable()
    return model


def _fit_config_to_tokenizer(recipe: LanguageRecipe, config: DecoderConfig, tokenizer: PreTrainedTokenizerFast) -> None:
    """Gives the configuration the tokenizer's special tokens, and its size unless the vocabulary is fixed.

    The vocabulary is fixed in a saved model, and in a recipe that names both a tokenizer and a `vocab_size`. The
    tokenizer in turn gets the model's context as its `model_max_length`.
    """
    token_count = len(tokenizer)
    # Without a named tokenizer, the recipe's `vocab_size` is only the size at which one is trained.
    has_fixed_vocabulary = recipe.init_from or (recipe.tokenizer and "vocab_size" in recipe.model)
    if not has_fixed_vocabulary:
        config.vocab_size = token_count
    elif token_count > config.vocab_size:
        raise ValueError(f"The tokenizer has {token_count:,} tokens, more than the model's {config.vocab_size:,}.")
    config.update(special_token_ids(tokenizer))
    tokenizer.model_max_length = config.max_position_embeddings


def auxiliary_loss_metric(totals: dict[str, float]) -> dict[str, float]:
    """Turns a step's penalties and extra losses into a metric.

    Args:
        totals: The step's sums over all processes. `items` counts the tokens or labels that the loss is taken on.

    Returns:
        `auxiliary_loss` as a mean over the step's items, or nothing if the model has none. The logged `loss` is in
        the same unit, and leaves this out.
    """
    if "auxiliary_loss" not in totals:
        return {}
    return {"auxiliary_loss": totals["auxiliary_loss"] / max(1, totals["items"])}
