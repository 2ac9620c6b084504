"""Recipes, the training loop, its tasks, and studies."""

from typing import Any

# Of these, `train` is a module with one function of the same name.
__all__ = ["describe", "load_recipe", "train"]


def __getattr__(name: str) -> Any:
    """Imports a public name when it is first used, so that `attractor --help` does not wait for torch."""
    match name:
        case "load_recipe":
            from .recipes.loading import load_recipe

            return load_recipe
        case "describe":
            from .recipes.plan import describe

            return describe
        case "train":
            import attractor_training.train as train

            return train
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
