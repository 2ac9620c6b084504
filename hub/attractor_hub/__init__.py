"""Gets models in and out: it loads them, converts other people's checkpoints, writes model cards and pushes to the Hub.

Loading:
    `loading.py` opens a language model or a grid model from a folder, from the Hub or from `models/`, which holds the
    models that come with this package. `sources.py` finds the files and opens the tokenizer, and `weights.py` reads
    the weights. `trained_weights.py` handles an attractor that is saved without its pretrained backbone.
    `extensions.py` imports the files in which users register their own solvers, blocks and losses.

Converting:
    `convert.py` saves someone else's checkpoint as a transformers model. `authors_checkpoints.py` opens a language
    model of the paper's authors, and `grid_checkpoints.py` opens a puzzle model of TRM, HRM or the authors.
    `authors_format.py` and `grid_format.py` translate their settings and weights.

Exporting:
    `exporting/` saves a model without its attractor, for stock transformers or for llama.cpp.

Publishing:
    `push.py` uploads a saved model. `published_files.py` chooses and checks the files, and `vocabulary.py` keeps the
    words of the user's data private. `card.py` fills in `templates/model_card.md` from the JSON files of `records.py`.

A *grid model* solves Sudoku or mazes. TRM (Tiny Recursive Model) and HRM (Hierarchical Reasoning Model) are other
people's models of such puzzles. "The authors" are those of the paper "Solve the Loop".
"""

from typing import Any

# `convert` and `push` are modules. Each has a function of the same name.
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
