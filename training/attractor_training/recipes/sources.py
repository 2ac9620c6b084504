"""Handles the recipe fields that name a source: some data, a tokenizer or a model.

A source is a local path, a name on the Hub, or the name of data that the package makes itself.
"""

import os
from typing import Any

from attractor_data.files.hub_names import is_hub_id, split_revision
from attractor_data.sequences.generators import GENERATORS
from attractor_data.sequences.liars import LIARS
from attractor_data.text.corpus import PYTHON_REFERENCE

from ..tasks.puzzle_data import GENERATED

SOURCE_FIELDS = ("data", "eval_data", "tokenizer", "init_from", "backbone")
# The names of the data that is read from no file.
BUILT_IN_SOURCES = (PYTHON_REFERENCE, GENERATED, *GENERATORS, LIARS)
# These names mean generated data to one task only. To another task, `cups` is a path like any other.
_GENERATORS_OF_TASK = {"sequences": tuple(GENERATORS), "liars": (LIARS,)}


def with_absolute_paths(fields: dict[str, Any], task: str) -> dict[str, Any]:
    """Makes each local source an absolute path, so that a stored recipe means the same from any working folder.

    Args:
        fields: The validated values of a recipe, by field.
        task: The recipe's task.

    Returns:
        A copy of `fields`. Names on the Hub and built-in data are left as they are.
    """
    built_in_names = (PYTHON_REFERENCE, GENERATED, *_GENERATORS_OF_TASK.get(task, ()))
    absolute_paths = {}
    for name in SOURCE_FIELDS:
        source = fields.get(name)
        if not source or source in built_in_names:
            continue
        repository = split_revision(source)[0]
        if not is_hub_id(repository):
            absolute_paths[name] = os.path.abspath(os.path.expanduser(source))
    return fields | absolute_paths
