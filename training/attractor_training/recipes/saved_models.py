"""Fits the recipe `finetune` to the saved model that `init_from` names.

`finetune` takes any of our language models, so its file cannot name a preset. It says `preset: saved`, and this module
puts in the preset of the saved model's kind, and rows that fit the model's context.

A preset is a named configuration of a model, and a row is one sequence of tokens in a batch. The saved model is an
Attractor model, a baseline without an attractor, or a graft, which is an attractor on a pretrained backbone.
"""

import os
from typing import Any

from attractor_hub.loading import load_config
from modeling_attractor import AttractorGridConfig, BaselineConfig
from modeling_attractor.configuration_attractor_graft import GraftConfig, StepsConfig

from .files import read_recipe_file
from .presets import ATTRACTOR_ONLY_PREFIXES
from .replacements import with_changes, without_replaced
from .schema import FINE_TUNING_LENGTH, TextRecipe
from .validation import validate_value

# The value of `preset` that stands for the kind of the saved model.
SAVED_PRESET = "saved"


def fit_to_saved_model(fields: dict[str, Any], overrides: dict[str, Any]) -> dict[str, Any]:
    """Returns the fields of a recipe with `preset: saved`, made to suit the saved model.

    Args:
        fields: The values of the recipe's file, by field.
        overrides: The values that will be laid over the result. They are read here, but not applied.

    Returns:
        The fields, with a real preset, a `sequence_length`, and a `batch_tokens` that is a whole number of rows.

    Raises:
        ValueError: `init_from` is missing, or names a model for puzzles.
    """
    source = (fields | overrides).get("init_from")
    if not source:
        raise ValueError("This recipe trains a saved model further. Name it with --init_from.")
    source = os.path.expanduser(str(source))
    config = load_config(source)
    if isinstance(config, AttractorGridConfig):
        raise ValueError(f"{source} solves puzzles, and reads no text. Train it further with a sudoku or maze recipe.")

    if isinstance(config, StepsConfig):
        raise ValueError(f"{source} learns from worked examples. Give --init_from to the recipe worked-examples.")

    # The model's shape comes from its own configuration, so any preset of the right kind will do.
    if isinstance(config, GraftConfig):
        preset = "pretrained"
        fields = _on_the_pretrained_recipe(fields, overrides)
    elif isinstance(config, BaselineConfig):
        preset = "transformer-tiny"
        fields = {name: value for name, value in fields.items() if not name.startswith(ATTRACTOR_ONLY_PREFIXES)}
    else:
        preset = "tiny"

    context = getattr(config, "max_position_embeddings", None) or FINE_TUNING_LENGTH
    sequence_length = (fields | overrides).get("sequence_length") or min(context, FINE_TUNING_LENGTH)
    batch_tokens = _in_whole_rows(fields.get("batch_tokens", TextRecipe.batch_tokens), sequence_length)
    return fields | {"preset": preset, "sequence_length": sequence_length, "batch_tokens": batch_tokens}


def _on_the_pretrained_recipe(fields: dict[str, Any], overrides: dict[str, Any]) -> dict[str, Any]:
    """Gives a graft the values of the recipe `pretrained` in place of `finetune`'s, since LoRA needs other rates.

    The number of epochs stays, and so does every value in which the user's file differs from `finetune`.
    """
    finetune_fields = read_recipe_file("finetune", {}).fields
    kept_fields = {
        name: value
        for name, value in fields.items()
        if name == "num_train_epochs" or value != finetune_fields.get(name)
    }
    pretrained_fields = read_recipe_file("pretrained", fields | overrides).fields
    return without_replaced(with_changes(pretrained_fields, kept_fields), overrides)


def _in_whole_rows(batch_tokens: Any, sequence_length: Any) -> int:
    """Rounds the tokens of a batch down to a whole number of rows, and to at least one row."""
    # A length below 1 is refused later, with all other values that are out of range.
    row_tokens = max(1, validate_value(sequence_length, int, "sequence_length"))
    rows = max(1, validate_value(batch_tokens, int, "batch_tokens") // row_tokens)
    return rows * row_tokens
