"""Refuses a recipe whose fields contradict each other, or that sets a field which would have no effect.

These checks run when a recipe is loaded. They are not part of the recipe classes, because training derives variants of
a recipe with `dataclasses.replace`, such as one with both its epochs and the steps that they come to.

A recipe holds the settings of a run. Overrides are the flags or keyword arguments that are laid over its file. A
backbone is the pretrained model on which some recipes put an attractor. A field of a recipe class, such as
`Recipe.adam_epsilon`, is that field's default, so a comparison with it tells whether the user has changed the field.
"""

import os
from collections.abc import Collection
from typing import Any

from ..tasks.puzzle_data import GENERATED
from .schema import BackboneRecipe, PretrainedRecipe, Recipe, SequenceRecipe, TextRecipe
from .sources import BUILT_IN_SOURCES

# The fields that have no effect, for each value of `backbone_training`.
UNUSED_BACKBONE_FIELDS = {
    "lora": (),
    "frozen": ("lora_rank", "lora_alpha", "lora_target_modules", "backbone_learning_rate", "activation_checkpointing"),
    "full": ("lora_rank", "lora_alpha", "lora_target_modules", "save_only_trained"),
}
# The fields that shape generated puzzles, and the puzzles that each is for.
_GENERATOR_FIELDS = {"maze_side": "mazes", "maze_min_path": "mazes", "maze_ties": "mazes", "sudoku_clues": "Sudoku"}


def check_overrides_agree(overrides: dict[str, Any]) -> None:
    """Refuses two flags that cannot both hold, although either may replace the other's value in a file.

    Args:
        overrides: The values that were given as flags or keyword arguments, by field.

    Raises:
        ValueError: Two of them conflict.
    """
    if overrides.get("init_from") and "preset" in overrides:
        raise ValueError("init_from takes the model's shape from the saved model. Leave out preset.")
    if overrides.get("num_train_epochs") and "train_tokens" in overrides:
        raise ValueError("num_train_epochs and train_tokens both give the run's length. Keep one.")


def check_fields_agree(recipe: Recipe, overrides: Collection[str]) -> None:
    """Refuses a recipe in which one field contradicts another, or has no effect.

    Args:
        recipe: A recipe whose fields are each valid by themselves.
        overrides: The names of the fields that were given as flags or keyword arguments.

    Raises:
        ValueError: Two fields conflict. The message names them, and says which to change.
    """
    if isinstance(recipe, SequenceRecipe) and "vocab_size" in recipe.model and not recipe.tokenizer:
        raise ValueError("The vocabulary is the words of the data, so vocab_size cannot set it. Leave it out.")
    if isinstance(recipe, TextRecipe):
        _check_length(recipe)
    if isinstance(recipe, BackboneRecipe):
        _check_backbone(recipe)
    if recipe.adam_atan2 and recipe.adam_epsilon != Recipe.adam_epsilon:
        raise ValueError("Adam-atan2 has no epsilon. Leave out adam_epsilon, or turn off adam_atan2.")
    if recipe.fsdp_group_size and not recipe.fsdp:
        raise ValueError("fsdp_group_size does nothing without --fsdp. Add it, or drop this.")
    _check_data(recipe, overrides)
    _check_publishing(recipe)


def _check_length(recipe: TextRecipe) -> None:
    """Refuses a length that is given both in steps and in epochs."""
    for name in ("num_train_epochs", "conversation_epochs"):
        if recipe.max_steps and getattr(recipe, name):
            raise ValueError(f"{name} and max_steps both give the run's length. Keep one.")


def _check_backbone(recipe: BackboneRecipe) -> None:
    """Refuses fields that do not suit the backbone, or the way in which it is trained."""
    if recipe.init_from and recipe.backbone:
        raise ValueError("init_from names a model that has its backbone already. Leave out one of the two.")
    for name in UNUSED_BACKBONE_FIELDS[recipe.backbone_training]:
        if getattr(recipe, name) != getattr(BackboneRecipe, name):
            raise ValueError(f"{name} does nothing with backbone_training={recipe.backbone_training}. Drop it.")
    # Loading has made every local path absolute, and a name on the Hub never is.
    has_local_backbone = os.path.isabs(recipe.backbone or recipe.init_from or "")
    if recipe.push_to_hub and recipe.save_only_trained and has_local_backbone:
        raise ValueError(
            "Nobody else could load the published model without its backbone, which is a folder on this machine. "
            "Drop save_only_trained."
        )


def _check_data(recipe: Recipe, overrides: Collection[str]) -> None:
    """Refuses fields that do not apply to the recipe's data."""
    shortens_documents = (
        isinstance(recipe, PretrainedRecipe) and recipe.eval_characters != PretrainedRecipe.eval_characters
    )
    if shortens_documents and recipe.eval_data:
        raise ValueError(
            "eval_characters shortens held-out documents, and those of eval_data are scored whole. Drop it."
        )
    if recipe.encoding and recipe.data in BUILT_IN_SOURCES and not recipe.eval_data:
        raise ValueError(f"{recipe.data} is read from no file, and has no encoding. Leave out encoding.")
    # Only flags are refused. A file may keep these fields, since its data can be replaced by --data.
    for name, puzzles in _GENERATOR_FIELDS.items():
        if name in overrides and recipe.data != GENERATED:
            raise ValueError(f"--{name} only shapes generated {puzzles}. Drop it, or pass --data generated.")


def _check_publishing(recipe: Recipe) -> None:
    """Refuses `push_to_hub` without a repository, and a repository without `push_to_hub`."""
    if recipe.push_to_hub and not recipe.hub_model_id:
        raise ValueError("push_to_hub needs a repository. Add --hub_model_id owner/name.")
    if (recipe.hub_model_id or recipe.hub_private_repo) and not recipe.push_to_hub:
        raise ValueError("hub_model_id and hub_private_repo do nothing without --push_to_hub. Add it, or drop them.")
