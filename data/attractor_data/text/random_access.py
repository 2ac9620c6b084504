"""Random access to a corpus of any size, in blocks of neighbouring documents."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping, Sequence
from types import MappingProxyType

import numpy as np

_MAX_BLOCKS = 2**18  # keeps the shuffled order of a staged corpus at a few megabytes


def even_edges(documents: int) -> np.ndarray:
    return np.append(np.arange(0, documents, max(1, -(-documents // _MAX_BLOCKS))), documents)


class Corpus(ABC):
    """Documents numbered from 0. `edges` are the numbers at which its blocks start, and then the total."""

    name: str
    edges: np.ndarray
    files: Sequence[str] = ()
    skipped: Mapping[str, str] = MappingProxyType({})  # other files of the source, with the reason
    largest_token: int | None = None  # if it holds token ids
    examples: int = 0  # how many of its documents are an `Example`
    notes: Sequence[str] = ()  # of what reading left out

    def __len__(self) -> int:
        return int(self.edges[-1])

    def __iter__(self) -> Iterator[str]:
        for start, stop in zip(self.edges[:-1], self.edges[1:], strict=True):
            yield from filter(None, self.read(int(start), int(stop)))

    @abstractmethod
    def read(self, start: int, stop: int) -> list[str]:
        """Documents that lie in one block, cleaned. An empty row of a parquet file is an empty string."""

    def digest(self) -> str | None:
        """Of all its content, as "kind:value". Those of different kinds say nothing about one another."""
        return None

    def finer_edges(self, blocks: int) -> np.ndarray:
        """`edges`, subdivided to give at least this many blocks if there are as many documents."""
        if blocks < len(self.edges):
            return self.edges
        return np.union1d(self.edges, np.arange(blocks) * len(self) // blocks)
