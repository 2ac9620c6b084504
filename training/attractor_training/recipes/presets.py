"""Says which kind of model each preset names, and which fields a recipe for that model may set.

A preset is a named configuration, such as `140m`. Its configuration class decides which tasks the model can be trained
on, which of the model's own fields a recipe may set, and which recipe fields have no meaning for it.

There are five kinds of model: an Attractor language model, a baseline (a plain or a looped Transformer), a grid model
for puzzles, a graft, which is an attractor on a pretrained backbone, and a graft that learns from worked examples.
"""

import dataclasses
from typing import Any

from transformers import PreTrainedConfig

from modeling_attractor import AttractorConfig, AttractorGridConfig, BaselineConfig
from modeling_attractor.configuration_attractor import PRESETS
from modeling_attractor.configuration_attractor_graft import (
    FIELDS_READ_FROM_BACKBONE,
    STEPS_FIELDS,
    GraftConfig,
    StepsConfig,
)
from modeling_attractor.configuration_attractor_grid import GRID_PRESETS
from modeling_attractor.configuration_baseline import BASELINE_PRESETS

from .schema import Recipe, settable_fields

# The configuration class of each preset.
CONFIG_CLASSES: dict[str, Any] = {
    **dict.fromkeys(PRESETS, AttractorConfig),
    **dict.fromkeys(BASELINE_PRESETS, BaselineConfig),
    **dict.fromkeys(GRID_PRESETS, AttractorGridConfig),
    "pretrained": GraftConfig,
    "steps": StepsConfig,
}
# The tasks on which each kind of model can be trained. A recipe that names no task gets the first.
TASKS_OF_CONFIG: dict[Any, tuple[str, ...]] = {
    AttractorConfig: ("text", "sequences"),
    BaselineConfig: ("text", "sequences"),
    AttractorGridConfig: ("puzzles",),
    GraftConfig: ("pretrained", "worked_examples"),  # The second is for the models of `migration/liars.py`.
    StepsConfig: ("worked_examples",),
}
# A baseline has no attractor and no solver, so the recipe fields whose names begin like this mean nothing for it.
ATTRACTOR_ONLY_PREFIXES = ("attractor_", "train_solver", "train_residual", "extra_passes")
# A pretrained backbone brings its tokenizer, and Muon does not train it.
_FROM_SCRATCH_ONLY_FIELDS = ("tokenizer_characters", "tokenizer_pattern", "muon_weight_decay")
# These fields of a configuration follow from the tokenizer, or are not a choice.
_FIXED_MODEL_FIELDS = ("format_version", "use_cache", "bos_token_id", "eos_token_id", "pad_token_id")


def model_field_types(config_class: Any) -> dict[str, Any]:
    """Returns the fields of a model's configuration that a recipe may set.

    Args:
        config_class: One of the classes in `CONFIG_CLASSES`.

    Returns:
        The type annotation of each such field, by name.
    """
    if config_class is StepsConfig:
        return {field.name: field.type for field in dataclasses.fields(config_class) if field.name in STEPS_FIELDS}
    excluded = {field.name for field in dataclasses.fields(PreTrainedConfig)}
    excluded.update(_FIXED_MODEL_FIELDS)
    if config_class is GraftConfig:
        excluded.update(FIELDS_READ_FROM_BACKBONE)  # The pretrained model decides these.
    return {field.name: field.type for field in dataclasses.fields(config_class) if field.name not in excluded}


def recipe_field_types(recipe_class: type[Recipe], config_class: Any) -> dict[str, Any]:
    """Returns the fields of a recipe that have a meaning for one kind of model.

    Args:
        recipe_class: The class of the recipe.
        config_class: One of the classes in `CONFIG_CLASSES`.

    Returns:
        The type annotation of each such field, by name and in the order of the schema.
    """
    field_types = {name: field.type for name, field in settable_fields(recipe_class).items()}
    if config_class is BaselineConfig:
        return {name: field_types[name] for name in field_types if not name.startswith(ATTRACTOR_ONLY_PREFIXES)}
    if issubclass(config_class, GraftConfig):
        return {name: field_types[name] for name in field_types if name not in _FROM_SCRATCH_ONLY_FIELDS}
    return field_types
