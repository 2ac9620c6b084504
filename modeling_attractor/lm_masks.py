"""Who attends to whom: a window that needs no table of all pairs, and what the solver reads off any mask."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn import functional as F
from torch.nn.attention.flex_attention import BlockMask, create_block_mask
from transformers.masking_utils import find_packed_sequence_indices

# A band's queries are attended this many at a time.
STRETCH = 128


def _least_from_here(values: Tensor) -> Tensor:
    return values.flip(1).cummin(dim=1).values.flip(1)


@dataclass(frozen=True)
class Band:
    """A sliding window over a long input, in time and memory that grow with the length, not with its square.

    The queries are the last of the keys. With a window as long as the keys, it is any mask that flash attention has.
    """

    window: int
    lowest: Tensor  # (batch, length): the first key that each query sees
    real_keys: Tensor  # (batch, keys): False at padding
    padded: bool  # whether it can be
    documents: Tensor | None  # (batch, keys), if rows are packed: the number of each key's

    @classmethod
    def build(cls, window: int, length: int, real_keys: Tensor, padded: bool, positions: Tensor | None) -> "Band":
        """`positions` that restart mark packed documents."""
        batch, num_keys = real_keys.shape
        keys = torch.arange(num_keys, device=real_keys.device).expand(batch, -1)
        lowest = (keys[:, -length:] - window + 1).clamp_min(0)
        documents = None if positions is None else find_packed_sequence_indices(positions.expand(batch, -1))
        if documents is not None:
            lowest = torch.maximum(lowest, torch.searchsorted(documents, documents))
        lowest = _least_from_here(keys.masked_fill(~real_keys, num_keys)).gather(1, lowest)
        return cls(window, lowest, real_keys, padded, documents)

    def _changed(self, lowest: Tensor, for_keys: Callable[[Tensor], Tensor]) -> "Band":
        documents = None if self.documents is None else for_keys(self.documents)
        return Band(self.window, lowest, for_keys(self.real_keys), self.padded, documents)

    def to(self, device: torch.device, non_blocking: bool = False) -> "Band":
        """As Accelerate moves a layer's arguments."""
        lowest = self.lowest.to(device)
        return self if lowest is self.lowest else self._changed(lowest, lambda each: each.to(device))

    def part(self, queries: slice, keys: slice) -> "Band":
        return self._changed((self.lowest[:, queries] - keys.start).clamp_min(0), lambda each: each[:, keys])

    @cached_property
    def block_mask(self) -> BlockMask:
        lowest, real_keys, past = self.lowest.contiguous(), self.real_keys.contiguous(), self.past

        def sees(row: Tensor, _head: Tensor, query: Tensor, key: Tensor) -> Tensor:
            return (key >= lowest[row, query]) & (key <= query + past) & real_keys[row, key]

        return create_block_mask(sees, len(self), None, lowest.shape[1], real_keys.shape[1], device=lowest.device)

    @cached_property
    def padding(self) -> Tensor | None:
        """Flash attention unpads in every layer and pass if it is given any, so one read from the device pays."""
        return self.real_keys if self.padded and not self.real_keys.all() else None

    @cached_property
    def document_edges(self) -> Tensor:
        """With the rows laid end to end."""
        assert self.documents is not None
        opens = F.pad(self.documents.diff(dim=1), (1, 0), value=1)
        return F.pad(opens.flatten(), (0, 1), value=1).nonzero()[:, 0].int()

    def __len__(self) -> int:
        return len(self.lowest)

    def __getitem__(self, rows: Tensor) -> "Band":
        return self._changed(self.lowest[rows], lambda each: each[rows])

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


class Mask(NamedTuple):
    """What the tokens of a call see in one type of layer."""

    # A table (batch or 1, 1, length, keys), of booleans or of terms for the scores; a band; or plain causal attention.
    form: Tensor | Band | None
    slots: Tensor  # (1, length): where they sit among the keys

    def part(self, queries: slice, keys: slice, as_table: bool) -> "Mask":
        """For some of the tokens, which are shown only some of the keys."""
        form, slots = self.form, self.slots[:, queries]
        if isinstance(form, Band):
            return Mask(form.table(queries, keys) if as_table else form.part(queries, keys), slots)
        if form is None:
            return Mask((torch.arange(keys.start, keys.stop, device=slots.device) <= slots[..., None])[:, None], slots)
        return Mask(form[:, :, queries, keys], slots)

    def real_tokens(self) -> Tensor | None:
        """(batch or 1, length), False at padding: a token is real if it may attend to itself."""
        if not isinstance(form := self.form, Tensor):
            return None if form is None else form.real_keys[:, form.past :]
        return visible(form[:, 0].gather(-1, self.slots[..., None].expand(form.shape[0], -1, -1)).squeeze(-1))

    def lowest_keys(self) -> Tensor:
        """(batch or 1, length): the first key that each real token sees."""
        if not isinstance(form := self.form, Tensor):
            return torch.zeros_like(self.slots) if form is None else form.lowest
        return visible(form[:, 0]).max(dim=-1).indices

    def document_starts(self, real: Tensor | None) -> Tensor | None:
        """(batch or 1, length): the index of each token's document's first real token. None for one whole document.

        A document starts where no token from there on looks further back. Read off the mask, that is true of whatever
        packed the row, and never parts tokens that attention joins.
        """
        length = self.slots.shape[1]
        if real is None or torch.compiler.is_exporting() or length == 1:
            return None
        opens = _least_from_here(torch.where(real, self.lowest_keys(), self.slots)) >= self.slots
        return (torch.arange(length, device=real.device) * opens).cummax(dim=1).values


def visible(table: Tensor) -> Tensor:
    return table if table.dtype == torch.bool else table > -1e4
