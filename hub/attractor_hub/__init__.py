"""Getting models in and out: loading, conversion, model cards and push."""

from typing import Any

# Of these, `convert`, `push` are modules, each with one function of the same name.
__all__ = ["convert", "load_grid_model", "load_language_model", "load_tokenizer", "push", "write_card"]


def __getattr__(name: str) -> Any:
    """Imports a public name when it is first used, so that `attractor --help` does not wait for torch."""
    match name:
        case "load_language_model":
            from .loading import load_language_model

            return load_language_model
        case "load_grid_model":
            from .loading import load_grid_model

            return load_grid_model
        case "load_tokenizer":
            from .sources import load_tokenizer

            return load_tokenizer
        case "write_card":
            from .card import write_card

            return write_card
        case "convert":
            import attractor_hub.convert as convert

            return convert
        case "push":
            import attractor_hub.push as push

            return push
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
