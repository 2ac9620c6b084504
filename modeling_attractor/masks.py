"""Who attends to whom: a window that needs no table of all pairs, and what the solver reads off any mask.

`slots` (1, length) says where the tokens of a call sit among the keys.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import torch
from torch import Tensor
from transformers.masking_utils import find_packed_sequence_indices

# A band's queries are attended this many at a time.
STRETCH = 128


def _least_from_here(values: Tensor) -> Tensor:
    return values.flip(1).cummin(dim=1).values.flip(1)


@dataclass(frozen=True)
class Band:
    """A sliding window over a long input, in time and memory that grow with the length, not with its square.

    The queries are the last of the keys.
    """

    window: int
    lowest: Tensor  # (batch, length): the first key that each query sees
    real_keys: Tensor  # (batch, keys): False at padding

    @classmethod
    def build(cls, window: int, length: int, real_keys: Tensor, packed_positions: Tensor | None) -> "Band":
        batch, num_keys = real_keys.shape
        keys = torch.arange(num_keys, device=real_keys.device).expand(batch, -1)
        lowest = (keys[:, -length:] - window + 1).clamp_min(0)
        if packed_positions is not None and (documents := find_packed_sequence_indices(packed_positions)) is not None:
            lowest = torch.maximum(lowest, torch.searchsorted(documents, documents))
        return cls(window, _least_from_here(keys.masked_fill(~real_keys, num_keys)).gather(1, lowest), real_keys)

    def __len__(self) -> int:
        return len(self.lowest)

    def __getitem__(self, rows: Tensor) -> "Band":
        return Band(self.window, self.lowest[rows], self.real_keys[rows])

    @property
    def past(self) -> int:
        return self.real_keys.shape[1] - self.lowest.shape[1]

    def table(self, queries: slice, keys: slice) -> Tensor:
        numbers = torch.arange(keys.start, keys.stop, device=self.lowest.device)
        own = torch.arange(queries.start, queries.stop, device=numbers.device)[:, None] + self.past
        return ((numbers >= self.lowest[:, queries, None]) & (numbers <= own) & self.real_keys[:, None, keys])[:, None]

    def stretches(self) -> Iterator[tuple[slice, slice]]:
        """Runs of queries, each with the keys that it may see."""
        length = self.lowest.shape[1]
        for first in range(0, length, STRETCH):
            end = min(first + STRETCH, length)
            yield slice(first, end), slice(max(0, self.past + first - self.window + 1), self.past + end)


Mask = Tensor | Band | None
"""A table (batch or 1, 1, length, keys), of booleans or of terms for the scores; a band; or plain causal attention."""


def _visible(table: Tensor) -> Tensor:
    return table if table.dtype == torch.bool else table > -1e4


def mask_table(mask: Mask, slots: Tensor, queries: slice, keys: slice) -> Tensor:
    """(batch or 1, 1, queries, keys)."""
    if mask is None:
        return (torch.arange(keys.start, keys.stop, device=slots.device) <= slots[:, queries, None])[:, None]
    return mask.table(queries, keys) if isinstance(mask, Band) else mask[:, :, queries, keys]


def real_tokens(mask: Mask, slots: Tensor) -> Tensor | None:
    """(batch or 1, length), False at padding: a token is real if it may attend to itself."""
    if mask is None:
        return None
    if isinstance(mask, Band):
        return mask.real_keys[:, mask.past :]
    return _visible(mask[:, 0].take_along_dim(slots[..., None], dim=-1).squeeze(-1))


def lowest_keys(mask: Mask, slots: Tensor) -> Tensor:
    """(batch or 1, length): the first key that each real token sees."""
    if mask is None:
        return torch.zeros_like(slots)
    return mask.lowest if isinstance(mask, Band) else _visible(mask[:, 0]).max(dim=-1).indices


def document_starts(mask: Mask, slots: Tensor, real: Tensor | None) -> Tensor | None:
    """(batch or 1, length): the index of each token's document's first real token. None for one whole document.

    A document starts where no token from there on looks further back. Read off the mask, that is true of whatever
    packed the row, and never parts tokens that attention joins.
    """
    length = slots.shape[1]
    if real is None or length == 1:
        return None
    opens = _least_from_here(torch.where(real, lowest_keys(mask, slots), slots)) >= slots
    return (torch.arange(length, device=slots.device) * opens).cummax(dim=1).values
