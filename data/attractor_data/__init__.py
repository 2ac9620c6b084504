"""Users' files in; documents, labelled sequences and puzzles out. It knows no model and no recipe."""

from .offers import lazily

_HOMES = {
    "open_corpus": "text.corpus",
    "read_documents": "text.documents",
    "read_sequences": "tasks.files",
    "read_puzzles": "puzzles.sources",
    "sudokus": "puzzles.generators",
    "mazes": "puzzles.generators",
}
__all__ = list(_HOMES)
__getattr__ = lazily(__name__, _HOMES)
