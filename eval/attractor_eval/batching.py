"""Groups inputs into batches that need little padding."""

from collections.abc import Callable, Iterable, Iterator
from typing import TypeVar

T = TypeVar("T")

# One more call of a model costs about as much as this many tokens, so no input gets more padding than that.
_MOST_PADDING = 32


def batches_of_like_length(items: Iterable[T], length_of: Callable[[T], int], batch_size: int) -> Iterator[list[T]]:
    """Sorts inputs from the longest to the shortest, and cuts that list into batches.

    Args:
        items: The inputs.
        length_of: Gives the number of tokens in an input.
        batch_size: The most inputs in a batch. A batch ends sooner if the next input is much shorter than its first.

    Yields:
        Each batch, with its longest input first.
    """
    batch: list[T] = []
    for item in sorted(items, key=length_of, reverse=True):
        if len(batch) == batch_size or (batch and length_of(batch[0]) - length_of(item) > _MOST_PADDING):
            yield batch
            batch = []
        batch.append(item)
    if batch:
        yield batch
