"""Handles the recipe fields that name a source: some data, a tokenizer or a model.

A source is a local path, a name on the Hub, or the name of data that the package makes itself.
"""

import os
from typing import Any

from attractor_data.files.hub import is_hub_dataset
from attractor_data.files.hub_names import is_hub_id, split_revision
from attractor_data.puzzles.sources import is_hub_source
from attractor_data.sequences.generators import GENERATORS
from attractor_data.source_lists import SourceList, parse_sources, rename_sources
from attractor_data.text.corpus import PYTHON_REFERENCE
from attractor_data.worked.generators import STORY_GENERATORS

from ..tasks.puzzle_data import GENERATED
from .schema import GridRecipe, Recipe, TextRecipe
from .validation import validate_value

SOURCE_FIELDS = ("data", "eval_data", "tokenizer", "init_from", "backbone")
# The names of the data that needs no file of the user's: Python's reference text, generated puzzles, the generated
# sequences `cups` and `sums`, and generated worked examples.
BUILT_IN_SOURCES = (PYTHON_REFERENCE, GENERATED, *GENERATORS, *STORY_GENERATORS)
# These names mean generated data to one task only. To another task, `cups` is a path like any other.
_GENERATORS_OF_TASK = {"sequences": tuple(GENERATORS), "worked_examples": tuple(STORY_GENERATORS)}


def validate_data(value: Any, recipe_class: type[Recipe], origin: str) -> str | SourceList | None:
    """Checks the value of the field `data`, which is one source or a list of them.

    Args:
        value: The value, as a YAML file, a flag or a Python caller gave it.
        recipe_class: The class of the recipe's task.
        origin: What an error calls the field, such as `--data`.

    Returns:
        A lone source as a string, several as a `SourceList`, or None for no data.

    Raises:
        ValueError: A source is not text, or there are several for a task that reads one.
    """
    values = value if isinstance(value, list | tuple) and value else [value]
    if len(values) == 1:
        return validate_value(values[0], str | None, origin)
    if not issubclass(recipe_class, TextRecipe):
        raise ValueError(
            f"{origin} names {len(values)} sources, and only a run on text or conversations can mix several. "
            "To read several files, give their folder, or a glob in quotes."
        )
    return SourceList(validate_value(source, str, origin) for source in values)


def with_absolute_paths(fields: dict[str, Any], task: str) -> dict[str, Any]:
    """Makes each local source an absolute path, so that a stored recipe means the same from any working folder.

    Args:
        fields: The validated values of a recipe, by field.
        task: The recipe's task.

    Returns:
        A copy of `fields`. Names on the Hub and built-in data are left as they are.
    """
    built_in_names = (PYTHON_REFERENCE, GENERATED, *_GENERATORS_OF_TASK.get(task, ()))

    def absolute_path(source: str) -> str:
        """Returns the absolute path of a local source, and any other source as it is."""
        repository, _revision = split_revision(source)
        if source in built_in_names or is_hub_id(repository):
            return source
        return os.path.abspath(os.path.expanduser(source))

    return fields | {name: rename_sources(fields[name], absolute_path) for name in SOURCE_FIELDS if fields.get(name)}


def hub_datasets(recipe: Recipe) -> list[str]:
    """Lists the data sets on the Hub that `recipe` trains on, in its order and without their weights.

    A weight is a source's share in a mixture of several, such as the 2 in `a.txt:2`.
    """
    is_on_hub = is_hub_source if isinstance(recipe, GridRecipe) else is_hub_dataset
    names = [source.name for source in parse_sources(recipe.data)] if recipe.data else []
    return [name for name in names if name not in BUILT_IN_SOURCES and is_on_hub(name)]
