"""Lets a run that release 0.1 began go on as it began, although the fine-tuning defaults have changed since."""

from dataclasses import replace
from typing import Any

from ..recipes.schema import Recipe

# Release 0.1 wrote every field into a run's recipe, and had no field of this name.
_NEW_FIELD = "load_best_model_at_end"
# Today's defaults of the fields that differ from 0.1's, in the recipes that start from a trained model.
_TODAYS_DEFAULTS: dict[str, Any] = {
    _NEW_FIELD: "auto",
    "early_stopping_patience": 5,
    "num_train_epochs": 1,
    "train_tokens": 10**9,
}


def migrated(fields: dict[str, Any]) -> dict[str, Any]:
    """Returns a YAML file's fields in today's form. A run of release 0.1 ended with its last weights."""
    was_stored_with_a_run = "format_version" in fields and "extends" not in fields
    return {_NEW_FIELD: False} | fields if was_stored_with_a_run else fields


def with_defaults_of(stored: Recipe, given: Recipe) -> Recipe:
    """Makes of `given` what its command meant to release 0.1, so that the command still resumes its run.

    Args:
        stored: The recipe that release 0.1 stored with the run.
        given: The recipe that the same command gives today.

    Returns:
        `given`, with the stored value in each field that is at a changed default. Any other difference remains.
    """
    earlier_values = {
        name: getattr(stored, name)
        for name, default in _TODAYS_DEFAULTS.items()
        if hasattr(stored, name) and getattr(given, name, None) == default
    }
    return replace(given, **earlier_values)
