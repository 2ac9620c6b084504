"""Divides a corpus into training and validation documents, without reading all of it.

Validation documents are sampled from blocks all over a corpus. They are then recognized by a digest of their content,
and not by their position, so any copies of them stay out of training too. So do their near copies, which differ from
them only in spacing, letter case or punctuation.

A *block* is a run of neighbouring documents that are read together, and a *digest* is a hash. A *mixture* is one corpus
that is made of several sources.
"""

import hashlib
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from ..files.hub import RunOnce, run_in_this_process
from .document_types import truncate_document
from .mixture import Mixture
from .near_copies import near_copy_key
from .random_access import Corpus, divide_rounding_up
from .shuffling import scattered_blocks

# Validation documents are drawn evenly from this many blocks, or from more if the blocks are too small.
_VALIDATION_BLOCKS = 32
_MAX_VALIDATION_SHARE = 0.05
# Only this much of a validation document is scored. Otherwise one very long one would decide the result and its cost.
_MAX_VALIDATION_CHARACTERS = 2**15


class _Validation(NamedTuple):
    """Holds the validation documents as they are scored, and the digests by which training recognizes them."""

    texts: list[str]
    digests: frozenset[bytes]


@dataclass(frozen=True)
class Split:
    """Holds a training corpus and its validation documents. Build it with `hold_out` or `with_validation`.

    Attributes:
        corpus: The training corpus. It may contain the validation documents, so filter it with `is_training`.
        validation: The validation documents. A long text is truncated to 32,768 characters.
        validation_digests: The digest of each validation document before it was truncated.
        validation_corpus: The corpus that the validation documents came from, or None if that is `corpus`.
        holds_out_near_copies: Whether near copies of the validation documents stay out of training too. If so, the
            digests ignore spacing, letter case and punctuation. Otherwise they are of the exact text.
    """

    corpus: Corpus
    validation: list[str]
    validation_digests: frozenset[bytes]
    validation_corpus: Corpus | None = None
    holds_out_near_copies: bool = False

    @classmethod
    def hold_out(
        cls, corpus: Corpus, documents: int, once: RunOnce = run_in_this_process, holds_out_near_copies: bool = True
    ) -> "Split":
        """Holds validation documents out of the training corpus. They are the same whatever the run's seed.

        Args:
            corpus: All the documents.
            documents: How many to hold out. At most 5% of the corpus is held out, or one document of a tiny corpus.
            once: Lets one process of a job choose the documents and share them with the others.
            holds_out_near_copies: Whether near copies of the validation documents stay out of training too.

        Returns:
            The split.
        """
        max_count = max(1, int(_MAX_VALIDATION_SHARE * len(corpus)))
        chosen = once(lambda: _sample_validation(corpus, min(documents, max_count), holds_out_near_copies))
        return cls(corpus, chosen.texts, chosen.digests, None, holds_out_near_copies)

    @classmethod
    def with_validation(
        cls,
        corpus: Corpus,
        validation: Corpus,
        documents: int,
        once: RunOnce = run_in_this_process,
        holds_out_near_copies: bool = True,
    ) -> "Split":
        """Trains on one corpus and validates on another.

        Args:
            corpus: The training documents.
            validation: The documents to validate on.
            documents: The most documents to validate on. A larger `validation` is sampled.
            once: Lets one process of a job choose the documents and share them with the others.
            holds_out_near_copies: Whether near copies of the validation documents stay out of training too.

        Returns:
            The split.
        """
        if len(validation) > documents:
            chosen = once(lambda: _sample_validation(validation, documents, holds_out_near_copies))
        else:
            chosen = once(lambda: _as_validation(validation, holds_out_near_copies))
        return cls(corpus, chosen.texts, chosen.digests, validation, holds_out_near_copies)

    @classmethod
    def of_mixture(cls, mixture: Corpus, splits: Sequence["Split"]) -> "Split":
        """Trains on a mixture, and validates on what was chosen from each of its sources.

        Args:
            mixture: The training documents.
            splits: The splits of one source or more.

        Returns:
            The split. A validation document stays out of training whichever source holds a copy of it.
        """
        validation = list(dict.fromkeys(document for split in splits for document in split.validation))
        digests = frozenset(digest for split in splits for digest in split.validation_digests)
        own_corpora = [split.validation_corpus for split in splits if split.validation_corpus is not None]
        validation_corpus = Mixture(own_corpora) if len(own_corpora) == len(splits) else None
        return cls(mixture, validation, digests, validation_corpus, splits[0].holds_out_near_copies)

    @property
    def largest_token(self) -> int:
        """Returns the largest token id that is known to be in the data, or 0 if the data is text."""
        corpora = [self.corpus] if self.validation_corpus is None else [self.corpus, self.validation_corpus]
        return max(corpus.largest_token or 0 for corpus in corpora)

    @property
    def fingerprint(self) -> str:
        """Returns a short text by which a run checks that it resumes on the same split.

        It has the number of documents and a hash of the validation documents. `Corpus.digest` covers the content of the
        other documents.
        """
        validation_digest = _content_digest("".join(self.validation))
        return f"{len(self.corpus)}-{validation_digest.hex()}"

    def is_training(self, document: str) -> bool:
        """Tells whether a document of the corpus may be trained on.

        Args:
            document: A document as `Corpus.read` returns it.

        Returns:
            False if it is empty, or if it is a copy or a near copy of a validation document.
        """
        return bool(document) and _held_out_digest(document, self.holds_out_near_copies) not in self.validation_digests

    def training_sample(self) -> Iterator[str]:
        """Reads the training documents from all over the corpus, so that any prefix of them is a fair sample.

        Yields:
            Every training document once, in an order that is always the same.
        """
        for block in _read_scattered_blocks(self.corpus):
            yield from filter(self.is_training, block)


def _sample_validation(corpus: Corpus, count: int, holds_out_near_copies: bool) -> _Validation:
    """Takes the first few documents of scattered blocks until it has `count` different ones."""
    per_block = divide_rounding_up(count, _VALIDATION_BLOCKS)
    chosen: dict[str, None] = {}  # This is a set that keeps its order.
    for block in _read_scattered_blocks(corpus):
        missing = count - len(chosen)
        chosen |= dict.fromkeys(block[: min(per_block, missing)])
        if len(chosen) == count:
            break
    return _as_validation(chosen, holds_out_near_copies)


def _read_scattered_blocks(corpus: Corpus) -> Iterator[list[str]]:
    """Yields the documents of each block that are not empty, with the blocks in a fixed random order."""
    for start, stop in scattered_blocks(corpus.finer_edges(_VALIDATION_BLOCKS)):
        yield [document for document in corpus.read(start, stop) if document]


def _as_validation(documents: Iterable[str], holds_out_near_copies: bool) -> _Validation:
    """Returns the part that validation scores of each different document, and the digests of the full documents."""
    distinct = list(dict.fromkeys(documents))
    texts = [truncate_document(document, _MAX_VALIDATION_CHARACTERS) for document in distinct]
    return _Validation(texts, frozenset(_held_out_digest(document, holds_out_near_copies) for document in distinct))


def _held_out_digest(document: str, holds_out_near_copies: bool) -> bytes:
    """Returns the digest that a document shares with all those that are held out together with it."""
    return _content_digest(near_copy_key(document) if holds_out_near_copies else document)


def _content_digest(text: str) -> bytes:
    """Hashes a text into 16 bytes."""
    return hashlib.blake2b(text.encode(), digest_size=16).digest()
