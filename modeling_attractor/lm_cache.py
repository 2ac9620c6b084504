"""The attractor's keys and values during one solve.

A causal map's equilibrium at a position depends on earlier positions alone. So each token keeps the keys and values
of its last pass, in one slot a layer, and tokens that an earlier call solved cost nothing more.
"""

from typing import Any

import torch
from torch import Tensor
from transformers import cache_utils as caches

from .lm_decoder_config import SLIDING, DecoderConfig
from .lm_layers import Context

_FULL_LAYERS = (caches.DynamicLayer, caches.StaticLayer)
_SLIDING_LAYERS = (caches.DynamicSlidingWindowLayer, caches.StaticSlidingWindowLayer)


class SolveCache:
    """Stands in for the cache: the first pass appends to it, and later passes overwrite what they appended."""

    def __init__(self, config: DecoderConfig, context: Context) -> None:
        self.config, self.context, self._cache = config, context, context.cache
        self.layers: dict[int, tuple[Tensor, ...]] = {}
        self._differentiable = torch.is_grad_enabled()  # the call as a whole may be, though its first passes are not

    def update(self, keys: Tensor, values: Tensor, layer_idx: int) -> tuple[Tensor, ...]:
        if layer_idx in self.layers:
            slots = self.context.mask(layer_idx).slots.to(keys.device).view(1, 1, -1, 1)
            old_keys, old_values = self.layers[layer_idx]
            self.layers[layer_idx] = _overwritten(old_keys, keys, slots), _overwritten(old_values, values, slots)
        elif self._cache is None:
            self.layers[layer_idx] = keys, values
        else:
            # What the cache held before, such as a trained prefix, keeps its graph.
            with torch.set_grad_enabled(self._differentiable):
                self.layers[layer_idx] = self._cache.update(keys, values, layer_idx)
        return self.layers[layer_idx]

    def commit(self, layer_indices: range, like: Tensor) -> None:
        """Leaves each token's last pass in the cache, once."""
        for layer_idx in layer_indices if self._cache is not None else ():
            if layer_idx not in self.layers:  # a block without attention: its slot still counts the tokens
                nothing = torch.zeros_like(like).unflatten(-1, (-1, self.config.head_dim)).transpose(1, 2)
                self.update(nothing, nothing, layer_idx)
            layer, (keys, values) = self._cache.layers[layer_idx], self.layers[layer_idx]
            static = isinstance(layer, caches.StaticLayer)
            layer.keys, layer.values = _kept(layer.keys, keys, static), _kept(layer.values, values, static)
        self._cache = None


def _overwritten(stored: Tensor, new: Tensor, slots: Tensor) -> Tensor:
    scatter = stored.scatter if torch.is_grad_enabled() else stored.scatter_
    return scatter(2, slots.expand_as(new), new.to(stored.dtype))


def _kept(held: Tensor, solved: Tensor, static: bool) -> Tensor:
    """A sliding layer holds fewer tokens than the solve saw, or more while it records for a roll-back."""
    more = held.shape[2] - solved.shape[2]
    if more >= 0:
        return torch.cat([held[:, :, :more], solved], dim=2) if more else solved
    # A static layer keeps its address, which compiled decoding relies on.
    return held.copy_(solved[:, :, -more:]) if static else solved[:, :, -more:].clone()


def check_cache(cache: Any, config: DecoderConfig, solves: bool, first: int = 0) -> None:
    """Refuses a cache that a solve would get wrong. Call it before any layer has appended the new tokens.

    The slots of `config`'s layers begin at `first`.
    """
    if not solves:
        cache.may_lack_solves = True
        return
    kinds = [*map(type, cache.layers[first:]), cache.layer_class_to_replicate or caches.DynamicLayer]
    pairs = zip(kinds, config.type_of_layers(), strict=False)
    if any(kind in _SLIDING_LAYERS and needed != SLIDING for kind, needed in pairs):
        raise ValueError("A sliding cache forgets tokens that this model attends to. Set sliding_window, or drop it.")
    if cache.offloading or not set(kinds) <= {*_FULL_LAYERS, *_SLIDING_LAYERS}:
        raise ValueError(
            "The attractor rewrites its keys and values in place, which a quantized or offloaded cache "
            "does not allow. Use the default cache or cache_implementation='static'."
        )
    solved, seen = cache.get_seq_length(first + config.num_hidden_layers - 1), cache.get_seq_length()
    # A static cache counts on its device, which reading would stall. So it is read only where there is a doubt.
    if getattr(cache, "may_lack_solves", False) or not (isinstance(solved, Tensor) or isinstance(seen, Tensor)):
        if int(solved) != int(seen):
            raise ValueError(
                "This cache holds tokens that skipped the attractor (solver_max_iter=0). "
                "Start a new cache, or go on with solver_max_iter=0."
            )
        cache.may_lack_solves = False
