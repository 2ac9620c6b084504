"""Summarizes what training would read from a corpus, for the command `attractor data`."""

from typing import Any

from .document_types import Conversation, readable_text
from .random_access import Corpus
from .shuffling import scattered_blocks

# Reading stops after this many characters, and the counts are then scaled up to the whole corpus.
_MAX_SAMPLE_CHARACTERS = 2 * 10**8
_PREVIEW_CHARACTERS = 500


def summarize_corpus(corpus: Corpus) -> dict[str, Any]:
    """Counts the documents and characters of a corpus. For a large corpus it reads a sample from all over it.

    Args:
        corpus: A corpus that is not empty.

    Returns:
        A dictionary that can be written as JSON, with these keys:

        - "documents" is the number of documents that are not empty.
        - "conversations" is how many of them are conversations. The key is left out if there are none.
        - "characters" is their total length. Token ids count as the digits and spaces that they are written with.
        - "estimated" says whether those counts come from a sample.
        - "first" is the start of the first document.
        - "files" lists the files that are read.
        - "skipped" lists the other files, each as {"file": ..., "reason": ...}.
    """
    rows_read = 0
    documents = 0
    conversations = 0
    characters = 0
    for start, stop in scattered_blocks(corpus.edges):
        block = corpus.read(start, stop)
        rows_read += len(block)
        documents += sum(1 for document in block if document)
        conversations += sum(isinstance(document, Conversation) for document in block)
        characters += sum(len(readable_text(document)) for document in block)
        if characters > _MAX_SAMPLE_CHARACTERS:
            break

    report: dict[str, Any] = {"documents": documents * len(corpus) // rows_read}
    if conversations:
        report["conversations"] = conversations * len(corpus) // rows_read
    first_document = next(iter(corpus), "")
    return report | {
        "characters": characters * len(corpus) // rows_read,
        "estimated": rows_read < len(corpus),
        "first": readable_text(first_document)[:_PREVIEW_CHARACTERS],
        "files": list(corpus.files),
        "skipped": [{"file": file, "reason": reason} for file, reason in corpus.skipped.items()],
    }
