"""Finds the recipes that come with the package. This module imports nothing heavy, so `--help` can use it.

Each YAML file in `text/`, `sequences/` and `puzzles/` is a recipe, named after the file. A file in `shared/` is not a
whole recipe. It holds values that several recipes have in common, and those recipes name it under `extends`.
"""

from pathlib import Path


def _yaml_files(*folders: str) -> dict[str, Path]:
    """Returns the YAML files in these folders of the package, by name and in the order of their file names."""
    paths = [path for folder in folders for path in Path(__file__).with_name(folder).glob("*.yaml")]
    return {path.stem: path for path in sorted(paths, key=lambda path: path.name)}


SHIPPED_RECIPES = _yaml_files("text", "sequences", "puzzles")
SHARED_SETTINGS = _yaml_files("shared")
