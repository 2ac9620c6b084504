"""Trains Attractor Models.

A recipe holds the settings of a run. `load_recipe` reads one, `describe` says what its run would take, and the
function `train` in the module `train` runs it:

    from attractor_training import load_recipe
    from attractor_training.train import train

    results = train(load_recipe("tiny", data="my-text.txt"), "runs/tiny")

`train.py` directs a whole run. `loop/` takes its steps, `tasks/` gives each kind of data a batch, a loss and a
validation, `recipes/` defines the settings, and `studies/` compares many runs.
"""

from typing import Any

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
