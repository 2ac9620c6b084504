"""What training would read from a corpus."""

from typing import Any

from .document_types import Conversation, words_of
from .random_access import Corpus
from .split import shuffled

_MOST_CHARACTERS_READ = 2 * 10**8
_FIRST_CHARACTERS = 500


def summary(corpus: Corpus) -> dict[str, Any]:
    """The counts of a large corpus are `estimated`, from blocks all over it. Token ids count as they are written."""
    edges, rows, documents, conversations, characters = corpus.edges, 0, 0, 0, 0
    for block in shuffled(len(edges) - 1, 0):
        texts = corpus.read(int(edges[block]), int(edges[block + 1]))
        rows, documents = rows + len(texts), documents + sum(map(bool, texts))
        conversations += sum(isinstance(text, Conversation) for text in texts)
        if (characters := characters + sum(len(words_of(text)) for text in texts)) > _MOST_CHARACTERS_READ:
            break
    return {
        "documents": documents * len(corpus) // rows,
        **({"conversations": conversations * len(corpus) // rows} if conversations else {}),
        "characters": characters * len(corpus) // rows,
        "estimated": rows < len(corpus),
        "first": words_of(next(iter(corpus), ""))[:_FIRST_CHARACTERS],
        "files": list(corpus.files),
        "skipped": [{"file": file, "reason": reason} for file, reason in corpus.skipped.items()],
    }
