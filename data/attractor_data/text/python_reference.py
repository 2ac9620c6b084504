"""Provides a small corpus that needs no download: the language reference that comes with Python."""

import pydoc_data.topics

from .plain_text import TEXT_DOCUMENT_CHARACTERS
from .random_access import Corpus, even_edges

# Users give this name as the source of their data.
PYTHON_REFERENCE = "python-reference"

# Paragraphs are gathered into a document until it has this many characters.
_MIN_DOCUMENT_CHARACTERS = TEXT_DOCUMENT_CHARACTERS // 2


class PythonReferenceCorpus(Corpus):
    """Holds the topics of Python's `help()` in memory, as documents of about 2,000 characters."""

    def __init__(self) -> None:
        self._documents = [""]
        for paragraph in _distinct_paragraphs():
            if len(self._documents[-1]) >= _MIN_DOCUMENT_CHARACTERS:
                self._documents.append("")
            self._documents[-1] += paragraph + "\n\n"
        self.name = PYTHON_REFERENCE
        # A corpus is read in blocks of neighbouring documents, and `edges` says where each block starts.
        self.edges = even_edges(len(self._documents))

    def read(self, start: int, stop: int) -> list[str]:
        """Reads neighbouring documents.

        Args:
            start: The number of the first document.
            stop: The number after that of the last document.

        Returns:
            The documents.
        """
        return self._documents[start:stop]


def _distinct_paragraphs() -> list[str]:
    """Returns each paragraph of the topics once.

    The topics quote one another at length. If the copies stayed, text that is held out for validation would also be
    trained on.
    """
    paragraphs = []
    for _, topic in sorted(pydoc_data.topics.topics.items()):
        paragraphs += [paragraph.strip("\n") for paragraph in topic.split("\n\n")]
    return list(dict.fromkeys(paragraphs))
