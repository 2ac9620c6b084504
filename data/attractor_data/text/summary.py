"""Summarizes what training would read from a corpus, for the command `attractor data`.

A corpus is read in *blocks*, which are runs of neighbouring documents. A *mixture* is one corpus that is made of
several sources, and an *epoch* is one pass through it, in which weights may have a source repeated.
"""

from itertools import chain, islice
from statistics import fmean
from typing import Any

from .document_types import Conversation, readable_text
from .mixture import Mixture
from .random_access import Corpus
from .shuffling import scattered_blocks

# Reading stops after this many characters, and the counts are then scaled up to the whole corpus.
_MAX_SAMPLE_CHARACTERS = 2 * 10**8
_PREVIEW_CHARACTERS = 500
# The mean length of a source's documents is estimated from this many of them.
_LENGTH_SAMPLE_DOCUMENTS = 1000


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
        - "shares" has the sentences of `describe_shares`. The key is left out unless the corpus is a mixture.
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
    if isinstance(corpus, Mixture):
        report["shares"] = describe_shares(corpus)
    first_document = next(iter(corpus), "")
    return report | {
        "characters": characters * len(corpus) // rows_read,
        "estimated": rows_read < len(corpus),
        "first": readable_text(first_document)[:_PREVIEW_CHARACTERS],
        "files": list(corpus.files),
        "skipped": [{"file": file, "reason": reason} for file, reason in corpus.skipped.items()],
    }


def describe_shares(mixture: Mixture) -> list[str]:
    """Says how much of an epoch each source of a mixture supplies.

    A source's weight sets its share of the documents. Its share of the text is given too, as it can be very different.

    Args:
        mixture: The mixture.

    Returns:
        A sentence for each source.
    """
    supplies = list(zip(mixture.sources, mixture.counts, strict=True))
    characters = [count * _mean_characters(source) for source, count in supplies]
    sentences = []
    for (source, count), own_characters in zip(supplies, characters, strict=True):
        document_share = count / len(mixture)
        text_share = own_characters / (sum(characters) or 1)
        sentences.append(
            f"{source.name} is {document_share:.1%} of the documents and about {text_share:.1%} of the text. "
            f"An epoch reads it {round(count / len(source), 1):g} time(s)."
        )
    return sentences


def _mean_characters(corpus: Corpus) -> float:
    """Estimates the mean length of a corpus's documents, from blocks all over it."""
    blocks = (corpus.read(start, stop) for start, stop in scattered_blocks(corpus.edges))
    sample = islice(chain.from_iterable(blocks), _LENGTH_SAMPLE_DOCUMENTS)
    return fmean(len(readable_text(document)) for document in sample)
