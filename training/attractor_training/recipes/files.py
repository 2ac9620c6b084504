"""Finds a recipe's YAML file and reads its fields, together with those of the recipes that it extends.

Besides the fields of a recipe and of its model, a file may have two keys of its own:

- `extends` names a shipped recipe or a file of shared settings, or gives a list of them. Each is laid over the one
  before it, and the file's own fields over all of them.
- `format_version` is in the recipe that a run stores.

A recipe holds the settings of a run, and a shipped recipe is one that comes with the package. To lay values over others
is to replace those of the same fields, and to drop any that the new values contradict, as `max_steps` drops
`num_train_epochs`.
"""

from pathlib import Path
from typing import Any, NamedTuple

from attractor_data.files.yaml_files import read_fields
from modeling_attractor.extensions import did_you_mean

from ..migration.recipes import migrate_stored_fields
from .replacements import REPLACEMENTS_IN_SHIPPED_RECIPES, with_changes, without_replaced
from .schema import FORMAT_VERSION
from .shipped import SHARED_SETTINGS, SHIPPED_RECIPES


class RecipeFile(NamedTuple):
    """Holds what a recipe's file says.

    Attributes:
        path: The YAML file.
        fields: Its values and those that it inherits, by field. They have not been validated.
        is_stored: Whether it is the complete recipe that a run has stored.
    """

    path: Path
    fields: dict[str, Any]
    is_stored: bool


def read_recipe_file(source: str | Path, overrides: dict[str, Any]) -> RecipeFile:
    """Reads a recipe's file and those that it extends.

    Args:
        source: The name of a shipped recipe, or the path of a YAML file.
        overrides: The values that will be laid over the file. They are not applied here, but some of them drop a
            shipped recipe's values, as `REPLACEMENTS_IN_SHIPPED_RECIPES` lists.

    Returns:
        The file with its fields.

    Raises:
        FileNotFoundError: `source` is neither a shipped recipe nor a file.
        ValueError: The file is not a recipe, has a newer format, or extends something unknown.
    """
    path = SHIPPED_RECIPES.get(str(source), Path(source))
    if not path.is_file():
        hint = did_you_mean(str(source), SHIPPED_RECIPES)
        raise FileNotFoundError(
            f"{source} is neither a file nor a shipped recipe ({', '.join(SHIPPED_RECIPES)}).{hint}"
        )

    fields = read_fields(path)
    is_stored = "format_version" in fields and "extends" not in fields
    version = fields.pop("format_version", FORMAT_VERSION)
    if version != FORMAT_VERSION:
        raise ValueError(
            f"{path} has format {version}, and this code reads {FORMAT_VERSION}. Upgrade modeling-attractor."
        )
    if is_stored:
        fields = migrate_stored_fields(fields)  # An earlier release may have stored fewer fields.
    return RecipeFile(path, _with_inherited_fields(path, fields, overrides), is_stored)


def _with_inherited_fields(path: Path, own_fields: dict[str, Any], overrides: dict[str, Any]) -> dict[str, Any]:
    """Lays a file's own fields over those of the files that it extends.

    `overrides` holds all that will be laid over this file later. A shipped file loses the values that those make wrong,
    such as the model's shape once `init_from` names a saved model.
    """
    if path in SHIPPED_RECIPES.values() or path in SHARED_SETTINGS.values():
        own_fields = without_replaced(own_fields, overrides, REPLACEMENTS_IN_SHIPPED_RECIPES)

    inherited: dict[str, Any] = {}
    for parent in _parent_files(path, own_fields.pop("extends", [])):
        parent_fields = _with_inherited_fields(parent, read_fields(parent), own_fields | overrides)
        inherited = with_changes(inherited, parent_fields)
    return with_changes(inherited, own_fields)


def _parent_files(path: Path, extends: Any) -> list[Path]:
    """Returns the files that the value of `extends` in the file `path` names."""
    known_files = SHIPPED_RECIPES | SHARED_SETTINGS
    entries = extends if isinstance(extends, list) else [extends]
    names = [str(entry).strip().lower() for entry in entries]
    for name in names:
        if name not in known_files:
            hint = did_you_mean(name, known_files)
            raise ValueError(f"{path}: extends must name a shipped recipe, but is {name!r}.{hint}")
    return [known_files[name] for name in names]
