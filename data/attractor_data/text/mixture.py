"""Joins several sources of documents into one corpus, which is called a mixture.

One pass through a mixture is an epoch. Without weights, it holds every document of every source once. With weights,
each source supplies its weight's share of the documents. The epoch is then just long enough to hold every document
once, so one source is read exactly once and the others are repeated.

A corpus numbers its documents and groups them into *blocks*: runs of neighbours that training reads and shuffles
together. Its `edges` hold the number of the first document of each block, followed by the total.
"""

from collections.abc import Sequence

import numpy as np

from ..files.cache import hash_values
from ..source_lists import SourceList
from .random_access import Corpus, divide_rounding_up, even_edges, index_containing
from .shuffling import scattered_blocks

# A mixture is divided into at least about this many blocks. Training shuffles whole blocks, so a source that was one
# large block would come all at once or not at all.
_MIN_BLOCKS = 1024
# A source that is repeated very often gets longer blocks, so that their shuffled order stays at a few megabytes.
_MAX_REPEATED_BLOCKS = 2**18
# Positions in a corpus are 64-bit integers, and are multiplied by numbers of blocks.
_MAX_DOCUMENTS = 10**12


class Mixture(Corpus):
    """Holds the documents of several corpora. Their blocks take turns, so that its start has some of each.

    Args:
        sources: The corpora, none of which is empty.
        weights: A positive number for each corpus, or None to hold every document once. Only their ratios matter.

    Attributes:
        sources: The corpora.
        counts: How many documents each corpus supplies to an epoch, with its repeats.

    Raises:
        ValueError: The weights would make an epoch of more than a trillion documents.
    """

    def __init__(self, sources: Sequence[Corpus], weights: Sequence[float] | None = None) -> None:
        self.sources = list(sources)
        self.name = str(SourceList(source.name for source in sources))
        self.counts = _epoch_counts(sources, weights)
        self.files = [file for source in sources for file in source.files]
        self.notes = [note for source in sources for note in source.notes]
        skipped = {file: reason for source in sources for file, reason in source.skipped.items()}
        self.skipped = {file: skipped[file] for file in sorted(skipped.keys() - self.files)}
        largest_tokens = [source.largest_token for source in sources if source.largest_token is not None]
        self.largest_token = max(largest_tokens, default=None)

        # A part is what one source supplies to an epoch.
        self._parts: list[Corpus] = []
        for source, count in zip(sources, self.counts, strict=True):
            self._parts.append(source if count == len(source) else _RepeatedCorpus(source, count))
        self.examples = sum(part.examples for part in self._parts)
        self._interleave_blocks()

    def _interleave_blocks(self) -> None:
        """Orders the blocks of all parts by how far into its own part each begins, and sets `edges`.

        That spreads each source evenly over the epoch. For `read`, it also records which part each block comes from,
        and where the block starts in that part.
        """
        total = sum(self.counts)
        part_indices = []
        starts = []
        sizes = []
        progress = []
        for index, part in enumerate(self._parts):
            edges = part.finer_edges(divide_rounding_up(_MIN_BLOCKS * len(part), total))
            part_indices.append(np.full(len(edges) - 1, index))
            starts.append(edges[:-1])
            sizes.append(np.diff(edges))
            progress.append(edges[:-1] / len(part))
        order = np.argsort(np.concatenate(progress), kind="stable")
        self._part_of_block = np.concatenate(part_indices)[order]
        self._start_in_part = np.concatenate(starts)[order]
        self.edges = np.append(0, np.cumsum(np.concatenate(sizes)[order]))

    def read(self, start: int, stop: int) -> list[str]:
        """Reads neighbouring documents, which must all lie in one block. The arguments are those of `Corpus.read`."""
        block = index_containing(self.edges, start)
        part = self._parts[self._part_of_block[block]]
        shift = int(self._start_in_part[block] - self.edges[block])
        return part.read(start + shift, stop + shift)

    def digest(self) -> str:
        """Returns a hash by which a run checks that it resumes on the same data.

        It covers the sources' own digests, their order, and how much each supplies.
        """
        return f"mixture:{hash_values([source.digest() for source in self.sources], self.counts)}"


class _RepeatedCorpus(Corpus):
    """Goes round a corpus until it has `count` documents.

    A round visits the blocks in a fixed random order, so that an unfinished last round is a fair sample of them.

    `_block_starts` has the first document of each block in that order, by its number in the original `corpus`.
    `_round_edges` has the position in a round at which each of those blocks begins.
    """

    def __init__(self, corpus: Corpus, count: int) -> None:
        self._corpus = corpus
        self.name = corpus.name
        self.examples = corpus.examples * count // len(corpus)
        blocks = np.array(list(scattered_blocks(corpus.edges)))
        self._block_starts = blocks[:, 0]
        self._round_edges = np.append(0, np.cumsum(blocks[:, 1] - blocks[:, 0]))

        rounds = divide_rounding_up(count, len(corpus))
        if rounds * len(blocks) > _MAX_REPEATED_BLOCKS:
            self.edges = even_edges(count)
        else:
            starts = np.add.outer(np.arange(rounds) * len(corpus), self._round_edges[:-1]).ravel()
            self.edges = np.append(starts[starts < count], count)

    def read(self, start: int, stop: int) -> list[str]:
        """Reads neighbouring documents, which may come from several blocks of the corpus that is repeated."""
        documents: list[str] = []
        while (number := start + len(documents)) < stop:
            number_in_round = number % len(self._corpus)
            block = index_containing(self._round_edges, number_in_round)
            first = int(self._block_starts[block] + number_in_round - self._round_edges[block])
            left_in_block = int(self._round_edges[block + 1]) - number_in_round
            documents += self._corpus.read(first, first + min(left_in_block, stop - number))
        return documents


def _epoch_counts(sources: Sequence[Corpus], weights: Sequence[float] | None) -> list[int]:
    """Works out how many documents each source supplies to the shortest epoch that leaves none out."""
    if weights is None:
        return [len(source) for source in sources]
    documents_per_weight = max(len(source) / weight for source, weight in zip(sources, weights, strict=True))
    if documents_per_weight * sum(weights) > _MAX_DOCUMENTS:
        raise ValueError(
            f"The weights of --data would make an epoch of over {_MAX_DOCUMENTS:,} documents. Bring them closer."
        )
    return [round(documents_per_weight * weight) for weight in weights]
