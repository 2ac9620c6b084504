"""The arguments of `attractor train` and `python -m attractor_training`. Imports nothing heavy until it runs."""

import argparse
import dataclasses
import os
from pathlib import Path
from typing import Any, get_args

from attractor_hub.extensions import add_extension, import_extensions

from .recipes.schema import GridRecipe, PretrainedRecipe, StoryRecipe

_FIELDS = {
    field.name: field for kind in (PretrainedRecipe, StoryRecipe, GridRecipe) for field in dataclasses.fields(kind)
}
_KINDS = {"pretrained": "a pretrained model", "sequences": "labelled sequences", "liars": "liars", "puzzles": "puzzles"}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    shipped = sorted(file.stem for file in Path(__file__).with_name("recipes").glob("*/*.yaml"))
    parser.allow_abbrev = False
    parser.add_argument("recipe", help=f"a YAML file, or one of {', '.join(shipped)}")
    parser.add_argument("--output_dir", metavar="DIR", help="where the run is saved; the same command resumes it")
    parser.add_argument("--dry_run", action="store_true", help="print what the run would take, and stop")
    parser.add_argument("--measure", action="store_true", help="with --dry_run, also time a few steps on this device")
    add_extension(parser)
    fields = parser.add_argument_group(
        "recipe fields",
        "Each overrides the recipe, and so does any field of the model's configuration: --gradient phantom.",
    )
    groups = {kind: parser.add_argument_group(f"recipe fields for {title}") for kind, title in _KINDS.items()}
    for field in _FIELDS.values():
        if field.metadata:
            switch: dict[str, Any] = (
                {"nargs": "?", "const": "true"} if bool in (field.type, *get_args(field.type)) else {}
            )
            kind, _, rest = field.metadata["help"].partition(": ")
            group, meaning = (groups[kind], rest) if kind in groups else (fields, field.metadata["help"])
            group.add_argument(f"--{field.name}", metavar="V", default=argparse.SUPPRESS, help=meaning, **switch)


def flag_values(unparsed: list[str]) -> dict[str, str]:
    """The flags that argparse does not know, which only a recipe and the model's configuration can judge."""
    overrides, words = dict[str, str](), list(unparsed)
    while words:
        flag, has_value, value = words.pop(0).partition("=")
        if not flag.startswith("--"):
            raise ValueError(
                f"Unexpected argument {flag!r}. "
                "Name the recipe first, put a glob in quotes, and join a list with commas."
            )
        if not has_value:
            value = words.pop(0) if words and not words[0].startswith("--") else "true"
        name = flag.removeprefix("--").replace("-", "_")
        overrides[name] = f"{overrides[name]},{value}" if name == "extra_losses" and name in overrides else value
    return overrides


def run(arguments: argparse.Namespace, unparsed: list[str]) -> int:
    overrides = {name: value for name, value in vars(arguments).items() if name in _FIELDS} | flag_values(unparsed)
    from .loop.hardware import keep_freed_memory
    from .recipes.loading import load_recipe
    from .recipes.plan import describe
    from .train import check, mixed_precision, train

    import_extensions(arguments.extension)
    recipe = load_recipe(arguments.recipe, **overrides)
    is_main = os.environ.get("RANK", "0") == "0"
    if arguments.dry_run:
        processes = int(os.environ.get("WORLD_SIZE", 1))
        check(recipe, processes)
        described = describe(recipe, processes, mixed_precision(recipe))
        if is_main:
            print(described, flush=True)
        if arguments.measure:
            from .recipes.timing import measured

            keep_freed_memory()
            timed = measured(recipe, processes)
            if is_main:
                print(timed)
        return 0
    if arguments.measure:
        raise ValueError("--measure times a few steps and keeps nothing. Give --dry_run too, or leave it out.")
    if arguments.output_dir is None:
        raise ValueError("Say where to save the run with --output_dir DIR.")
    keep_freed_memory()
    results = train(recipe, arguments.output_dir)
    if is_main:
        metrics = results["validation"]["metrics"]
        scores = ", ".join(f"{name} {value:.4g}" for name, value in metrics.items() if value is not None)
        if held_out := results["validation"]["counts"].get("documents"):
            scores += f" (on {held_out:,} held-out document{'s' * (held_out > 1)})"
        print(f"Saved in {arguments.output_dir}. Validation: {scores}")
    return 0
