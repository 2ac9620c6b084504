"""Shuffles reproducibly, so that every process and every resumed run visits the data in the same order."""

from collections.abc import Iterator

import numpy as np


def seeded_permutation(count: int, *seed: int) -> np.ndarray:
    """Shuffles the numbers from 0 to `count - 1`.

    This uses NumPy's legacy `RandomState`, because NumPy keeps its output the same from release to release.

    Args:
        count: How many numbers to shuffle.
        *seed: The integers that decide the order, such as a run's seed and the epoch.

    Returns:
        The permutation, with shape (count,).
    """
    if count <= 1:
        return np.arange(count)
    return np.random.RandomState(seed).permutation(count)


def scattered_blocks(edges: np.ndarray) -> Iterator[tuple[int, int]]:
    """Visits the blocks of a corpus in a fixed random order, so that the first few are a fair sample of all.

    A block is a run of neighbouring documents that are read together, such as a row group of a parquet file.

    Args:
        edges: The number of the first document of each block, followed by the total.

    Yields:
        The `start` and `stop` of each block, for `Corpus.read`.
    """
    for block in seeded_permutation(len(edges) - 1, 0):
        yield int(edges[block]), int(edges[block + 1])
