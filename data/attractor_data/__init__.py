"""Reads users' files as documents, labelled sequences and puzzles, and turns documents into token ids.

The package knows nothing of models or recipes. It has these parts:

- `files` handles what all data shares: encodings, compression, tables, folders, the Hub, caches and atomic writes.
- `text` reads documents and conversations, and gives random access to a corpus of them.
- `tokenization` turns documents and conversations into token ids, and trains a tokenizer.
- `sequences` reads and generates sequences with labels.
- `worked` reads and generates worked examples, which are questions with a step for each sentence.
- `puzzles` reads and generates Sudoku and mazes.
- `errors` and `terminal` report bad input and guard the output of every command.
"""

from typing import Any

__all__ = [
    "mazes",
    "open_corpus",
    "read_documents",
    "read_puzzles",
    "read_sequences",
    "read_worked_examples",
    "sudokus",
]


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
        case "read_worked_examples":
            from .worked.reading import read_worked_examples

            return read_worked_examples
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
