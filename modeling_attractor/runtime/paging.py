"""Shows some requests' part of transformers' paged cache to a model, as the ordinary cache of a left-padded batch.

So the solve, its blocks and windows, and any backbone run as they do in `generate`. A solve reads its past once, and
only its last pass is written back. Every slot is paged as full attention: the engine's ring for windows could not be.
"""

from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn import functional as F
from transformers import cache_utils as caches

from ..configuration_common import FULL


class Slot(NamedTuple):
    """A layer of the model's cache. The engine wants all alike, so a wider one takes several of its layers."""

    heads: int
    head_dim: int
    dtype: torch.dtype
    pages: range
    is_solved: bool  # what an attractor writes there is not final


class Layout(NamedTuple):
    slots: list[Slot]
    width: int  # of the engine's layers
    dtype: torch.dtype  # of those too. Other types are stored as their bits.

    @classmethod
    @torch.no_grad()
    def of(cls, model: Any) -> "Layout":
        own = getattr(model.config, "num_attractor_layers", 0)
        token = torch.zeros(1, 1, dtype=torch.long, device=model.device)
        layers = model(token, use_cache=True, **{"solver_max_iter": 1} if own else {}).cache.layers
        plain = (caches.DynamicLayer, caches.DynamicSlidingWindowLayer)
        if not all(
            type(each) in plain and each.is_initialized and each.keys.shape == each.values.shape for each in layers
        ):
            raise ValueError("This model's cache is more than keys and values, and cannot be paged. Use `generate`.")
        # A graft hands all of its own slots to its layers without the cache around them.
        first_solved = len(layers) - (model.config.num_hidden_layers if hasattr(model.model, "backbone") else own)
        dtype, slots, end = min((each.keys.dtype for each in layers), key=lambda kind: kind.itemsize), [], 0
        width = layers[0].keys[0, :, 0].numel()
        for index, layer in enumerate(layers):
            _, heads, _, head_dim = layer.keys.shape
            start, end = end, end - (-heads * head_dim * layer.keys.itemsize // (width * dtype.itemsize))
            slots.append(Slot(heads, head_dim, layer.keys.dtype, range(start, end), index >= first_solved))
        return cls(slots, width, dtype)

    @property
    def num_layers(self) -> int:
        return self.slots[-1].pages.stop


class PagedView(caches.Cache):
    """`places` (batch, past + length) are those of each row's tokens in `paged`. `is_new` marks the real new ones."""

    def __init__(self, layout: Layout, paged: Any, places: Tensor, is_new: Tensor) -> None:
        super().__init__(layers=[caches.DynamicLayer() for _ in layout.slots])
        self._layout, self._paged, self._places = layout, paged, places
        self._past = places.shape[1] - is_new.shape[1]
        self._new = is_new.flatten().nonzero()[:, 0]
        self._written = places[:, self._past :].flatten()[self._new]
        self._lengths = [self._past] * len(layout.slots)
        for slot, layer in zip(layout.slots, self.layers, strict=True):
            if slot.is_solved and self._past:
                layer.update(*self._exchange(slot, None, places[:, : self._past]))

    def _exchange(self, slot: Slot, new: list[Tensor] | None, places: Tensor) -> list[Tensor]:
        """Writes the `new` keys and values, and then reads those at `places`. Both are (batch, heads, length, dim)."""
        width, dtype, count = self._layout.width, self._layout.dtype, len(slot.pages)
        rows = [torch.empty(0, count * width, dtype=dtype, device=places.device)] * 2
        if new is not None:
            rows = [each.to(slot.dtype).transpose(1, 2).flatten(2).flatten(0, 1)[self._new].view(dtype) for each in new]
            rows = [F.pad(each, (0, count * width - each.shape[1])) for each in rows]
        where = {"read_index": [places.flatten()], "write_index": [self._written[: len(rows[0])]]}
        where |= {"cu_seq_lens_k": {FULL: places[:0]}, "max_length_k": {FULL: 0}}  # type: ignore[dict-item]
        parts = zip(slot.pages, *(each[None, None].split(width, dim=-1) for each in rows), strict=True)
        read = [self._paged.update(keys, values, page, dict(where)) for page, keys, values in parts]
        if not places.numel():
            return []
        used = slot.heads * slot.head_dim * slot.dtype.itemsize // dtype.itemsize
        joined = [each[0] if count == 1 else torch.cat(each, dim=-1) for each in zip(*read, strict=True)]
        return [
            each[..., :used].view(slot.dtype).reshape(*places.shape, slot.heads, -1).transpose(1, 2) for each in joined
        ]

    def update(self, key_states: Tensor, value_states: Tensor, layer_idx: int, *args: Any, **kwargs: Any) -> Any:
        if (slot := self._layout.slots[layer_idx]).is_solved:
            return super().update(key_states, value_states, layer_idx, *args, **kwargs)
        self._lengths[layer_idx] = self._places.shape[1]
        new = [key_states, value_states]
        return tuple(self._exchange(slot, new, self._places if self._past else self._places[:0]) or new)

    def get_seq_length(self, layer_idx: int = 0) -> int:
        is_solved = self._layout.slots[layer_idx].is_solved
        return self.layers[layer_idx].get_seq_length() if is_solved else self._lengths[layer_idx]

    def get_mask_sizes(self, query_length: int, layer_idx: int) -> tuple[int, int]:
        return self.get_seq_length(layer_idx) + query_length, 0

    def write_back(self) -> None:
        for slot, layer in zip(self._layout.slots, self.layers, strict=True):
            if slot.is_solved and layer.get_seq_length() > self._past:
                self._exchange(
                    slot, [each[:, :, self._past :] for each in (layer.keys, layer.values)], self._places[:0]
                )
