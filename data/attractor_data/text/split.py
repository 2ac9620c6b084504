"""Holds out validation documents, and samples a corpus without reading all of it."""

import hashlib
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from ..files.hub import Once, alone
from .document_types import shortened
from .random_access import Corpus

_VALIDATION_BLOCKS = 32
_MAX_VALIDATION_SHARE = 0.05
# Only this much of a held-out document is scored, or one very long one would decide the result and its cost.
_MAX_VALIDATION_CHARACTERS = 2**15


def _digest(text: str) -> bytes:
    return hashlib.blake2b(text.encode(), digest_size=16).digest()


def shuffled(count: int, *seed: int) -> np.ndarray:
    """A permutation. NumPy keeps this generator's output the same from release to release."""
    return np.random.RandomState(seed).permutation(count) if count > 1 else np.arange(count)


def _scattered_blocks(corpus: Corpus) -> Iterator[list[str]]:
    edges = corpus.finer_edges(_VALIDATION_BLOCKS)
    for block in shuffled(len(edges) - 1, 0):
        yield list(filter(None, corpus.read(int(edges[block]), int(edges[block + 1]))))


def _chosen(corpus: Corpus, wanted: int) -> dict[bytes, str]:
    chosen: dict[bytes, str] = {}
    for block in _scattered_blocks(corpus):
        share = min(-(-wanted // _VALIDATION_BLOCKS), wanted - len(chosen))
        chosen |= {_digest(text): shortened(text, _MAX_VALIDATION_CHARACTERS) for text in block[:share]}
        if len(chosen) == wanted:
            break
    return chosen


def _all_or_chosen(corpus: Corpus, most: int) -> dict[bytes, str]:
    if len(corpus) > most:
        return _chosen(corpus, most)
    return {_digest(text): shortened(text, _MAX_VALIDATION_CHARACTERS) for text in corpus}


@dataclass(frozen=True)
class Split:
    """Validation documents are told by their content, so copies of them stay out of training too."""

    corpus: Corpus
    validation: list[str]
    _held_out: frozenset[bytes]
    validation_corpus: Corpus | None = None  # Where the validation documents came from, unless that is `corpus`.

    @classmethod
    def hold_out(cls, corpus: Corpus, documents: int, once: Once = alone) -> "Split":
        """At most a twentieth of the corpus, and the same ones whatever the run's seed."""
        wanted = min(documents, max(1, int(_MAX_VALIDATION_SHARE * len(corpus))))
        chosen = once(lambda: _chosen(corpus, wanted))
        return cls(corpus, list(chosen.values()), frozenset(chosen))

    @classmethod
    def with_validation(cls, corpus: Corpus, validation: Corpus, documents: int, once: Once = alone) -> "Split":
        """Trains on `corpus`, and validates on up to `documents` of `validation`."""
        chosen = once(lambda: _all_or_chosen(validation, documents))
        return cls(corpus, list(chosen.values()), frozenset(chosen), validation)

    @property
    def largest_token(self) -> int:
        """The largest token id that is known to be in the data, or 0 if the data is text."""
        corpora = [self.corpus] if self.validation_corpus is None else [self.corpus, self.validation_corpus]
        return max(corpus.largest_token or 0 for corpus in corpora)

    @property
    def fingerprint(self) -> str:
        """Of the count and the held-out documents. `Corpus.digest` covers the rest."""
        return f"{len(self.corpus)}-{_digest(''.join(self.validation)).hex()}"

    def is_training(self, text: str) -> bool:
        return bool(text) and _digest(text) not in self._held_out

    def training_sample(self) -> Iterator[str]:
        """Every training document once, drawn from all over the corpus, so that any prefix is a fair sample."""
        for block in _scattered_blocks(self.corpus):
            yield from filter(self.is_training, block)
