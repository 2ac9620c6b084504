"""Gives the forms in which a recipe is kept: complete in a run's folder, and without private details on a model card.

It also compares the recipe that a run has stored with the one that is meant to resume it.

A recipe holds the settings of a run. Its preset is a named configuration of the model, and `recipe.model` holds the
fields in which the recipe departs from that.
"""

from typing import Any

from attractor_data.files.hub_names import public_name
from attractor_data.source_lists import rename_sources
from modeling_attractor.configuration_attractor_graft import FIELDS_WITH_BACKBONE_DEFAULTS, GraftConfig, StepsConfig

from .conflicts import UNUSED_BACKBONE_FIELDS
from .presets import CONFIG_CLASSES, model_field_types, recipe_field_types
from .replacements import FIXED_BY_SAVED_MODEL
from .schema import FORMAT_VERSION, BackboneRecipe, Recipe, SequenceRecipe, settable_fields
from .sources import SOURCE_FIELDS

# A run on worked examples takes these fields of its model from the data, unless the recipe sets them.
FITTED_TO_DATA = ("step_window", "solver_max_iter")


def resolved_fields(recipe: Recipe) -> dict[str, Any]:
    """Returns every field of a recipe and of its model with its value, so that no change of a default can alter it.

    Args:
        recipe: Any recipe.

    Returns:
        Plain values by field. Written as YAML, they are a file from which `load_recipe` makes the same run.
    """
    fields: dict[str, Any] = {"format_version": FORMAT_VERSION}
    for name in recipe_field_types(type(recipe), CONFIG_CLASSES[recipe.preset]):
        value = getattr(recipe, name)
        fields[name] = list(value) if isinstance(value, tuple) else value
    return fields | _preset_fields(recipe) | recipe.model


def _preset_fields(recipe: Recipe) -> dict[str, Any]:
    """Returns the fields of the model's configuration, but for those that a saved model or a tokenizer decides.

    A run on a pretrained backbone gets the defaults of `GraftConfig`, the configuration of such a model, except for the
    fields whose default depends on the backbone.
    """
    if recipe.init_from:
        return {}
    config_class = CONFIG_CLASSES[recipe.preset]
    names = list(model_field_types(config_class))
    if config_class is StepsConfig:
        return {name: getattr(StepsConfig, name) for name in names if name not in FITTED_TO_DATA}
    if isinstance(recipe, BackboneRecipe):
        return {name: getattr(GraftConfig, name) for name in names if name not in FIELDS_WITH_BACKBONE_DEFAULTS}

    config = config_class.from_preset(recipe.preset, **recipe.model)
    if isinstance(recipe, SequenceRecipe) or getattr(recipe, "tokenizer", None):
        names.remove("vocab_size")
    return {name: getattr(config, name) for name in names}


def published_fields(recipe: Recipe) -> dict[str, Any]:
    """Returns the fields of a recipe that its model's card shows.

    Args:
        recipe: The recipe of a finished run.

    Returns:
        The resolved fields that have a value and that affected the result. A local path is reduced to its last part.
    """
    fields = resolved_fields(recipe)
    omitted = _fields_without_effect_on_result(recipe)
    if recipe.max_steps or getattr(recipe, "num_train_epochs", None):
        omitted.add("train_tokens")
    if isinstance(recipe, BackboneRecipe):
        fields["backbone_learning_rate"] = recipe.backbone_rate
        omitted.update(UNUSED_BACKBONE_FIELDS[recipe.backbone_training])

    fields = {name: value for name, value in fields.items() if name not in omitted and value is not None}
    public_sources = {name: rename_sources(fields[name], public_name) for name in SOURCE_FIELDS if name in fields}
    return fields | public_sources


def recipe_differences(saved: Recipe, given: Recipe) -> list[str]:
    """Lists the differences that keep one recipe from resuming the run of another.

    Args:
        saved: The recipe that the run has stored.
        given: The recipe that is meant to resume it.

    Returns:
        A phrase such as `seed was 1, now 2` for each field that differs and affects the result.
    """
    before = resolved_fields(saved)
    now = resolved_fields(given)
    ignored = _fields_without_effect_on_result(saved)
    if saved.init_from:
        # A field of the model's shape could only repeat what the saved model has, so leaving it out changes nothing.
        ignored.update(name for name in FIXED_BY_SAVED_MODEL if name not in now)
    changed = [name for name in before | now if name not in ignored and before.get(name) != now.get(name)]
    return [f"{name} was {before.get(name)}, now {now.get(name)}" for name in changed]


def _fields_without_effect_on_result(recipe: Recipe) -> set[str]:
    """Returns the names of the fields that do not change what is trained, such as `save_steps`."""
    return {name for name, field in settable_fields(type(recipe)).items() if not field.metadata["affects_result"]}
