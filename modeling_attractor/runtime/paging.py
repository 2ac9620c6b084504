"""Shows part of the paged cache of transformers' continuous batching to a model, as an ordinary cache.

The *engine* is transformers' scheduler of requests. Its *paged cache* is one pool of keys and values for all requests,
in which each token has an index. The model sees the cache of a batch that is padded on the left. So sliding windows,
any pretrained backbone and the *attractor*, whose layers are iterated to a fixed point, run exactly as in `generate`.

`CacheLayout` says how the layers of the model's cache are stored in the paged cache, and `PagedView` moves keys and
values between the two. Every layer is paged as full attention, even a sliding one. The engine would keep a sliding
window in a ring buffer, which could not be shown as an ordinary cache.
"""

import math
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn import functional as F
from transformers import cache_utils

from ..configuration_common import FULL_ATTENTION


class LayerLayout(NamedTuple):
    """This describes one layer of the model's cache, and says where the paged cache stores it.

    Args:
        num_heads: The number of key-value heads.
        head_dim: The size of a head.
        dtype: The type of the keys and values.
        paged_layers: The layers of the paged cache that hold it. Those are all alike, so a wide layer takes several.
        is_deferred: Whether the layer is written to the paged cache only after the forward pass. That is so for an
            attractor, which rewrites its keys and values in every iteration.
    """

    num_heads: int
    head_dim: int
    dtype: torch.dtype
    paged_layers: range
    is_deferred: bool


class CacheLayout(NamedTuple):
    """This describes how a model's whole cache is stored in the paged cache.

    Args:
        layers: The layout of each layer of the model's cache.
        width: How many values a token's keys take up in one layer of the paged cache.
        dtype: The type of the paged cache, which is the model's narrowest. Wider types are stored as their bits.
    """

    layers: list[LayerLayout]
    width: int
    dtype: torch.dtype

    @classmethod
    @torch.no_grad()
    def of(cls, model: Any) -> "CacheLayout":
        """Finds a model's layout by running it on one token.

        Args:
            model: The language model.

        Returns:
            The layout.

        Raises:
            ValueError: If the model's cache holds anything but keys and values of one shape.
        """
        num_attractor_layers = getattr(model.config, "num_attractor_layers", 0)
        solver_arguments = {"solver_max_iter": 1} if num_attractor_layers else {}
        token = torch.zeros(1, 1, dtype=torch.long, device=model.device)
        cache_layers = model(token, use_cache=True, **solver_arguments).cache.layers
        if not all(_holds_only_keys_and_values(layer) for layer in cache_layers):
            raise ValueError("The model's cache holds more than keys and values, which only `generate` can keep.")

        # A graft, which is an attractor on a pretrained backbone, gives the layers that it adds direct access to their
        # layers of the cache. That bypasses `PagedView.update`, so even those that run only once are deferred.
        is_graft = hasattr(model.model, "backbone")
        num_deferred = model.config.num_hidden_layers if is_graft else num_attractor_layers
        first_deferred = len(cache_layers) - num_deferred
        dtype = min((layer.keys.dtype for layer in cache_layers), key=lambda dtype: dtype.itemsize)
        width = cache_layers[0].keys[0, :, 0].numel()

        layers = []
        next_paged_layer = 0
        for index, layer in enumerate(cache_layers):
            _, num_heads, _, head_dim = layer.keys.shape
            num_bytes = num_heads * head_dim * layer.keys.itemsize
            num_paged_layers = math.ceil(num_bytes / (width * dtype.itemsize))
            paged_layers = range(next_paged_layer, next_paged_layer + num_paged_layers)
            layers.append(LayerLayout(num_heads, head_dim, layer.keys.dtype, paged_layers, index >= first_deferred))
            next_paged_layer = paged_layers.stop
        return cls(layers, width, dtype)

    @property
    def num_paged_layers(self) -> int:
        """This is the number of layers that the paged cache needs."""
        return self.layers[-1].paged_layers.stop


def _holds_only_keys_and_values(layer: Any) -> bool:
    """Returns whether this is a plain layer of a cache that has been used, with keys and values of one shape."""
    is_plain = type(layer) in (cache_utils.DynamicLayer, cache_utils.DynamicSlidingWindowLayer)
    return is_plain and layer.is_initialized and layer.keys.shape == layer.values.shape


class PagedView(cache_utils.Cache):
    """This is the cache for one forward pass of a few requests, backed by the paged cache.

    An ordinary layer writes to the paged cache and reads from it in `update`. A deferred layer reads its past once, at
    the start, and `write_back` stores what its last iteration left.

    Args:
        layout: The layout of the model's cache.
        paged_cache: The engine's cache.
        cache_indices: (batch, past + length). Where each row's tokens are in the paged cache.
        is_new_token: (batch, length). It is False at the padding among the new positions.
    """

    def __init__(self, layout: CacheLayout, paged_cache: Any, cache_indices: Tensor, is_new_token: Tensor) -> None:
        super().__init__(layers=[cache_utils.DynamicLayer() for _ in layout.layers])
        self._layout = layout
        self._paged_cache = paged_cache
        self._cache_indices = cache_indices
        self._no_indices = cache_indices[:0]
        self._num_past = cache_indices.shape[1] - is_new_token.shape[1]
        self._lengths = [self._num_past] * len(layout.layers)
        # These say where the new tokens are in the flattened batch, and where they go in the paged cache.
        self._new_token_indices = is_new_token.flatten().nonzero()[:, 0]
        self._write_indices = cache_indices[:, self._num_past :].flatten()[self._new_token_indices]

        for layer_layout, layer in zip(layout.layers, self.layers, strict=True):
            if layer_layout.is_deferred and self._num_past:
                past_keys, past_values = self._exchange(layer_layout, None, cache_indices[:, : self._num_past])
                layer.update(past_keys, past_values)

    def update(self, key_states: Tensor, value_states: Tensor, layer_idx: int, *args: Any, **kwargs: Any) -> Any:
        """Stores one layer's keys and values for the new tokens.

        Args:
            key_states: (batch, heads, length, head_dim).
            value_states: The values, in the same shape.
            layer_idx: The index of the layer.
            *args: The further arguments of `Cache.update`.
            **kwargs: Its keyword arguments.

        Returns:
            The keys and the values of the past tokens and the new ones.
        """
        layer_layout = self._layout.layers[layer_idx]
        if layer_layout.is_deferred:
            return super().update(key_states, value_states, layer_idx, *args, **kwargs)
        self._lengths[layer_idx] = self._cache_indices.shape[1]
        if self._num_past:
            return tuple(self._exchange(layer_layout, [key_states, value_states], self._cache_indices))
        self._exchange(layer_layout, [key_states, value_states], self._no_indices)
        return key_states, value_states

    def get_seq_length(self, layer_idx: int = 0) -> int:
        """Counts the positions that a layer holds, as `Cache.get_seq_length` does.

        Args:
            layer_idx: The index of the layer.

        Returns:
            The number of positions, including padding.
        """
        if self._layout.layers[layer_idx].is_deferred:
            return self.layers[layer_idx].get_seq_length()
        return self._lengths[layer_idx]

    def get_mask_sizes(self, query_length: int, layer_idx: int) -> tuple[int, int]:
        """Sizes a layer's attention mask, as `Cache.get_mask_sizes` does.

        Args:
            query_length: The number of new positions.
            layer_idx: The index of the layer.

        Returns:
            How many keys the layer will see, and the position of the first. That is 0, since no key is forgotten.
        """
        return self.get_seq_length(layer_idx) + query_length, 0

    def write_back(self) -> None:
        """Stores the new keys and values of the deferred layers in the paged cache. Call it after the forward pass."""
        for layer_layout, layer in zip(self._layout.layers, self.layers, strict=True):
            # With solver_max_iter=0, the attractor has added nothing.
            if layer_layout.is_deferred and layer.get_seq_length() > self._num_past:
                new_keys = layer.keys[:, :, self._num_past :]
                new_values = layer.values[:, :, self._num_past :]
                self._exchange(layer_layout, [new_keys, new_values], self._no_indices)

    def _exchange(self, layer: LayerLayout, new_states: list[Tensor] | None, read_indices: Tensor) -> list[Tensor]:
        """Writes any new keys and values, and then returns those at `read_indices`. The engine does both in one call.

        `new_states` and the result are each a pair of keys and values, of shape (batch, heads, length, head_dim). With
        `new_states=None` nothing is written. With no indices to read, the result is empty.
        """
        width = self._layout.width
        if new_states is None:
            total_width = len(layer.paged_layers) * width
            nothing = torch.empty(0, total_width, dtype=self._layout.dtype, device=read_indices.device)
            key_rows = nothing
            value_rows = nothing
        else:
            key_rows, value_rows = (self._to_paged_rows(layer, states) for states in new_states)
        engine_arguments = {
            "read_index": [read_indices.flatten()],
            "write_index": [self._write_indices[: len(key_rows)]],
            # The engine also expects these, which only its own attention would use.
            "cu_seq_lens_k": {FULL_ATTENTION: read_indices[:0]},
            "max_length_k": {FULL_ATTENTION: 0},
        }

        read_keys = []
        read_values = []
        for part, paged_layer in enumerate(layer.paged_layers):
            columns = slice(part * width, (part + 1) * width)
            keys, values = self._paged_cache.update(
                key_rows[None, None, :, columns], value_rows[None, None, :, columns], paged_layer, {**engine_arguments}
            )
            read_keys.append(keys)
            read_values.append(values)
        if not read_indices.numel():
            return []
        return [self._from_paged_parts(layer, parts, read_indices.shape) for parts in (read_keys, read_values)]

    def _to_paged_rows(self, layer: LayerLayout, states: Tensor) -> Tensor:
        """Turns keys or values into one row for each new token, in the paged cache's type and padded to its width."""
        rows = states.to(layer.dtype).transpose(1, 2).flatten(2).flatten(0, 1)
        rows = rows[self._new_token_indices].view(self._layout.dtype)
        total_width = len(layer.paged_layers) * self._layout.width
        return F.pad(rows, (0, total_width - rows.shape[1]))

    def _from_paged_parts(self, layer: LayerLayout, parts: list[Tensor], batch_shape: torch.Size) -> Tensor:
        """Joins what was read from a layer's paged layers, and returns it as (batch, heads, length, head_dim)."""
        rows = parts[0] if len(parts) == 1 else torch.cat(parts, dim=-1)
        used_width = layer.num_heads * layer.head_dim * layer.dtype.itemsize // self._layout.dtype.itemsize
        states = rows[..., :used_width].view(layer.dtype)
        return states.reshape(*batch_shape, layer.num_heads, -1).transpose(1, 2)
