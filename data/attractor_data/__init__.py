"""Users' files in; documents, labelled sequences and puzzles out. It knows no model and no recipe."""

from typing import Any

__all__ = ["mazes", "open_corpus", "read_documents", "read_puzzles", "read_sequences", "sudokus"]


def __getattr__(name: str) -> Any:
    """Imports a public name when it is first used, so that `attractor --help` does not wait for torch."""
    match name:
        case "open_corpus":
            from .text.corpus import open_corpus

            return open_corpus
        case "read_documents":
            from .text.documents import read_documents

            return read_documents
        case "read_sequences":
            from .sequences.reading import read_sequences

            return read_sequences
        case "read_puzzles":
            from .puzzles.sources import read_puzzles

            return read_puzzles
        case "sudokus":
            from .puzzles.generators import sudokus

            return sudokus
        case "mazes":
            from .puzzles.generators import mazes

            return mazes
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
