"""Makes a validated recipe from a YAML file and overrides, such as the flags of `attractor train`.

`load_recipe` reads the file, lays the overrides over it, lets `task` choose the recipe class and `preset` the kind of
model, validates each value, and last checks that the fields agree with each other.

A recipe holds the settings of a run. Its task is the kind of training, such as text or puzzles, and its preset is a
named configuration of the model, such as `140m`. A shipped recipe is one that comes with the package.
"""

import logging
from pathlib import Path
from typing import Any

from modeling_attractor import BaselineConfig
from modeling_attractor.configuration_attractor_graft import GraftConfig, StepsConfig
from modeling_attractor.extensions import did_you_mean
from modeling_attractor.solver import SOLVERS

from ..migration.recipes import task_of, with_preset_of_saved_liars
from .conflicts import check_fields_agree, check_overrides_agree
from .files import RecipeFile, read_recipe_file
from .presets import CONFIG_CLASSES, TASKS_OF_CONFIG, model_field_types, recipe_field_types
from .replacements import VALIDATION_SIZE_FIELDS, find_replaced, without_replaced
from .saved_models import SAVED_PRESET, fit_to_saved_model
from .schema import RECIPE_CLASSES, Recipe, TaskName
from .sources import validate_data, with_absolute_paths
from .validation import validate_value

logger = logging.getLogger(__name__)

# A run validates on up to this many items of the user's `eval_data`, which is more than most tasks hold out.
_EVAL_DATA_SIZE = 1000
# What an error calls the recipes for these kinds of model. It calls any other recipe by its task.
_MODEL_KINDS = {BaselineConfig: "a baseline", GraftConfig: "a pretrained model", StepsConfig: "worked examples"}
# What to say to a user who tries one of these names in a recipe that has no such field.
_HINTS = {
    "backbone": " Use the recipe pretrained.",
    "model": " Name the model with --backbone, or ours with --init_from.",
    "model_name_or_path": " Name the model with --backbone, or ours with --init_from.",
}


def load_recipe(source: str | Path, **overrides: Any) -> Recipe:
    """Reads a recipe, and overrides some of its fields.

    Example:
        >>> recipe = load_recipe("tiny", data="my-text/", max_steps=100, gradient="phantom")

    Args:
        source: The name of a shipped recipe, or the path of a YAML file, such as the `recipe.yaml` of a run.
        **overrides: New values for fields of the recipe or of the model's configuration. They may be strings, as on a
            command line. An override also drops the fields that contradict it, as `max_steps` drops `num_train_epochs`.

    Returns:
        The recipe, as an instance of its task's class.

    Raises:
        FileNotFoundError: `source` is neither a shipped recipe nor a file.
        ValueError: A field is unknown, has a wrong value, or conflicts with another.
    """
    file = read_recipe_file(source, overrides)
    check_overrides_agree(overrides)
    fields = without_replaced(file.fields, overrides)
    # `preset: saved` stands for the kind of the saved model that `init_from` names.
    if (fields | overrides).get("preset") == SAVED_PRESET:
        fields = fit_to_saved_model(fields, overrides)
    fields = with_preset_of_saved_liars(fields | overrides, overrides)

    origins = {name: f"--{name}" if name in overrides else f"{file.path}: {name}" for name in fields}
    recipe = _build_recipe(fields, origins)
    check_fields_agree(recipe, overrides)
    if file.is_stored:
        _report_dropped_fields(file, overrides, recipe)
    return recipe


def _build_recipe(fields: dict[str, Any], origins: dict[str, str]) -> Recipe:
    """Validates each field, and returns the recipe. `origins` says what an error calls each field.

    `fields` mixes the recipe's own fields with those of the model's configuration. The latter go into `recipe.model`.
    """
    task = validate_value(task_of(fields), TaskName, origins.get("task", "task"))
    recipe_class = RECIPE_CLASSES[task]
    preset = _checked_preset(fields.get("preset", recipe_class.preset), task)
    config_class = CONFIG_CLASSES[preset]
    recipe_types = recipe_field_types(recipe_class, config_class)
    model_types = model_field_types(config_class)

    recipe_values: dict[str, Any] = {}
    model_values = {}
    for name, value in fields.items():
        if name == "data":
            recipe_values[name] = validate_data(value, recipe_class, origins[name])
        elif name in recipe_types:
            recipe_values[name] = validate_value(value, recipe_types[name], origins[name])
        elif name in model_types:
            model_values[name] = validate_value(value, model_types[name], origins[name])
        else:
            subject = _MODEL_KINDS.get(config_class, task)
            hint = _HINTS.get(name) or did_you_mean(str(name), model_types | recipe_types)
            raise ValueError(f"{origins[name]} is not a field of a recipe for {subject}.{hint}")

    recipe_values = with_absolute_paths(recipe_values, task) | {"task": task, "preset": preset}
    if recipe_values.get("eval_data"):
        for name in recipe_types.keys() & VALIDATION_SIZE_FIELDS:
            recipe_values.setdefault(name, _EVAL_DATA_SIZE)
    if "train_solver" in recipe_values:
        recipe_values["train_solver"] = _canonical_solver_name(recipe_values["train_solver"])
    return recipe_class(**recipe_values, model=model_values)


def _checked_preset(value: Any, task: str) -> str:
    """Returns the name of a preset, and raises unless its model can be trained on `task`."""
    preset = str(value).strip().lower()
    if preset not in CONFIG_CLASSES:
        raise ValueError(f"Unknown preset {preset!r}. Choose from {', '.join(CONFIG_CLASSES)}.")
    possible_tasks = TASKS_OF_CONFIG[CONFIG_CLASSES[preset]]
    if task not in possible_tasks:
        raise ValueError(
            f"The preset {preset} is for the task {' or '.join(possible_tasks)}, and this recipe's task is {task}. "
            "Choose another preset, or another recipe."
        )
    return preset


def _canonical_solver_name(name: str) -> str:
    """Returns a built-in solver's name in lower case. The name of a user's own solver is kept as it was registered."""
    lower_case_name = name.strip().lower()
    return lower_case_name if lower_case_name in SOLVERS.built_in else name


def _report_dropped_fields(file: RecipeFile, overrides: dict[str, Any], recipe: Recipe) -> None:
    """Warns of each value in a run's stored recipe that was lost because a related field was overridden."""
    for name, cause in find_replaced(file.fields, overrides).items():
        stored_value = file.fields[name]
        if name not in overrides and stored_value != getattr(recipe, name, None):
            logger.warning("%s has %s: %s. It is dropped, because --%s is given.", file.path, name, stored_value, cause)
