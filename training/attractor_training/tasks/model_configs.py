"""Works out the configuration of the model that a recipe trains.

A recipe holds the settings of a training run. Its `preset` names a built-in configuration, and its `model` holds the
fields that differ from that.
"""

from collections.abc import Sequence
from typing import Any

from attractor_hub.loading import load_config

from ..recipes.presets import CONFIG_CLASSES
from ..recipes.schema import Recipe


def config_from_recipe(recipe: Recipe, shape_fields: Sequence[str]) -> Any:
    """Applies a recipe's model fields to its preset, or to the saved model that `init_from` names.

    Args:
        recipe: The settings of the run.
        shape_fields: The fields of the configuration that a saved model's weights fix.

    Returns:
        The configuration, of the class that belongs to the recipe's preset.

    Raises:
        ValueError: The saved model is of another kind, or the recipe would change its shape.
    """
    config_class = CONFIG_CLASSES[recipe.preset]
    if not recipe.init_from:
        return config_class.from_preset(recipe.preset, **recipe.model)

    saved = load_config(recipe.init_from)
    if not saved.model_type.startswith("attractor"):
        raise ValueError(
            f"{recipe.init_from} holds a {saved.model_type} model, and --init_from takes one of ours. To put an "
            f"attractor on it, run `attractor train pretrained --backbone {recipe.init_from}`."
        )
    if type(saved) is not config_class:
        raise ValueError(
            f"{recipe.init_from} holds no model of the kind that this recipe trains. Choose another; `finetune` takes "
            "any of our language models."
        )
    changed = [name for name in shape_fields if name in recipe.model and recipe.model[name] != getattr(saved, name)]
    if changed:
        raise ValueError(f"{', '.join(changed)} cannot change in the model that init_from names. Leave it out.")
    return load_config(recipe.init_from, **recipe.model)
