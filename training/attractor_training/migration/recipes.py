"""Reads the recipes that users wrote, and that runs stored, for release 0.1 and the versions before it.

Those recipes differ from today's in four ways, and this module has one function for each:

- They name no task, or call the web of lies `sequences`. See `task_of`.
- A stored one lacks `load_best_model_at_end`, or has fields of the web of lies that are gone. See
  `migrate_stored_fields`.
- The recipe `liars` trained another kind of model. See `with_preset_of_saved_liars`, and `liars.py` for that model.
- Some shipped recipes had other defaults, so the same command meant another run. See `with_defaults_of`.

A recipe holds the settings of a run. Its task is the kind of training, and its preset is the named configuration of its
model. The web of lies is a task of stories about who tells the truth, which today is one of worked examples.
"""

import os
from dataclasses import replace
from typing import Any

from attractor_hub.loading import load_config
from modeling_attractor.configuration_attractor_graft import GraftConfig

from ..recipes.presets import CONFIG_CLASSES, TASKS_OF_CONFIG
from ..recipes.schema import Recipe, WorkedRecipe

# The values that the fine-tuning recipes have today, in the fields where release 0.1 had others.
_CHANGED_DEFAULTS: dict[str, Any] = {
    "load_best_model_at_end": "auto",
    "early_stopping_patience": 5,
    "num_train_epochs": 1,
    "conversation_length": 10_000_000,
    "train_tokens": 10**9,
}
# These are the same for `tiny` and the other small recipes for text. No other shipped recipe has their pattern.
_SMALL_RECIPES_PATTERN = "qwen2"
_CHANGED_SMALL_DEFAULTS: dict[str, Any] = {
    "tokenizer_pattern": _SMALL_RECIPES_PATTERN,
    "eval_documents": 50,
    "train_solver_tol": 0,
    "train_solver_max_iter": 2,
    "train_residual_penalty": 3,
}
_CHANGED_SMALL_MODEL_DEFAULTS: dict[str, Any] = {"gradient": "truncated", "truncated_steps": 2}

# These fields shaped the stories of liars in release 0.1, and the solves in its training steps.
STORY_FIELDS = (
    "level_ratio",
    "polish_ratio",
    "polish_weight",
    "reasoning",
    "early_exit",
    "extra_passes",
    "train_solver",
    "token_unit",
)
_EARLIER_LIARS_FIELDS = {
    "preset": "pretrained",
    "learning_rate": 0.006,
    "muon_learning_rate": 0.008,
    "eval_sequences": 16,
}


def task_of(fields: dict[str, Any]) -> Any:
    """Returns the task of a recipe, which may have been written before recipes named theirs.

    Args:
        fields: The recipe's values by field, with its overrides. They have not been validated.

    Returns:
        The value of `task` in today's terms. If the recipe has none, its preset decides among `"text"`, `"pretrained"`
        and `"puzzles"`.
    """
    preset = str(fields.get("preset", Recipe.preset)).strip().lower()
    if "task" in fields:
        names_sequences = str(fields["task"]).strip().lower() in ("sequences", "liars")
        return WorkedRecipe.task if names_sequences and preset in ("pretrained", "steps") else fields["task"]
    if preset not in CONFIG_CLASSES:
        return Recipe.task  # Loading goes on to refuse the preset.
    # A recipe for sequences or liars always named its task. Any other has the first task listed for its kind of model.
    return TASKS_OF_CONFIG[CONFIG_CLASSES[preset]][0]


def migrate_stored_fields(fields: dict[str, Any]) -> dict[str, Any]:
    """Adds the fields that a run's stored recipe lacks, where today's default would change the run.

    It also drops `STORY_FIELDS` from a recipe of liars. Training says so when it meets such a recipe.

    Args:
        fields: The values in a run's `recipe.yaml`, by field.

    Returns:
        The fields, with `load_best_model_at_end: false` if that is missing. Such a run ended with its last weights.
    """
    if task_of(fields) == WorkedRecipe.task:
        fields = {name: value for name, value in fields.items() if name not in STORY_FIELDS}
    return {"load_best_model_at_end": False} | fields


def with_preset_of_saved_liars(fields: dict[str, Any], overrides: dict[str, Any]) -> dict[str, Any]:
    """Fits a recipe for worked examples to a model of liars from release 0.1, if `init_from` names one.

    Args:
        fields: The recipe's values by field, with its overrides. They have not been validated.
        overrides: The values that the user gave, which stay.

    Returns:
        The fields, for such a model with its preset and with the learning rates that it was trained at.
    """
    if fields.get("preset") != WorkedRecipe.preset or not fields.get("init_from"):
        return fields
    if type(load_config(os.path.expanduser(str(fields["init_from"])))) is not GraftConfig:
        return fields
    return fields | _EARLIER_LIARS_FIELDS | overrides


def with_defaults_of(stored: Recipe, given: Recipe) -> Recipe:
    """Returns the recipe that a command gave in release 0.1, so that the same command still resumes its run.

    Args:
        stored: The recipe that release 0.1 stored with the run.
        given: The recipe that the same command gives today.

    Returns:
        `given`, with the stored value in each field that is at a changed default. Any other difference remains.
    """
    changed_defaults = _CHANGED_DEFAULTS
    earlier_values: dict[str, Any] = {}
    if getattr(given, "tokenizer_pattern", None) == _SMALL_RECIPES_PATTERN:
        changed_defaults = changed_defaults | _CHANGED_SMALL_DEFAULTS
        earlier_values["model"] = _with_model_defaults_of(stored.model, given.model)
    for name, todays_default in changed_defaults.items():
        if hasattr(stored, name) and getattr(given, name, None) == todays_default:
            earlier_values[name] = getattr(stored, name)
    return replace(given, **earlier_values)


def _with_model_defaults_of(stored: dict[str, Any], given: dict[str, Any]) -> dict[str, Any]:
    """Does the same as `with_defaults_of` for the fields of the model's configuration that a small recipe sets.

    A field that was not stored is left out, so that the preset or the saved model decides it, as it did then.
    """
    fields = dict(given)
    for name, todays_default in _CHANGED_SMALL_MODEL_DEFAULTS.items():
        if given.get(name) != todays_default:
            continue
        if name in stored:
            fields[name] = stored[name]
        else:
            del fields[name]
    return fields
