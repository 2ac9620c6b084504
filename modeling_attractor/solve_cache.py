"""The attractor's keys and values during one solve.

A causal map's equilibrium at a position depends on earlier positions alone. So each token keeps the keys and values
of its last pass, in one slot a layer, and tokens that have stopped or were solved by an earlier call cost nothing more.
"""

from contextlib import nullcontext
from dataclasses import dataclass, field, replace

import torch
from torch import Tensor
from transformers.cache_utils import (
    Cache,
    DynamicLayer,
    DynamicSlidingWindowLayer,
    StaticLayer,
    StaticSlidingWindowLayer,
)

_FULL_LAYERS = {DynamicLayer, StaticLayer}
_SLIDING_LAYERS = {DynamicSlidingWindowLayer, StaticSlidingWindowLayer}


@dataclass(frozen=True)
class SolveCache:
    """Stands in for the cache: the first pass appends to it, and later passes overwrite what they appended."""

    cache: Cache | None
    slots: Tensor  # (batch or 1, tokens): where the tokens of this pass sit among the keys
    running: Tensor | None = None  # (batch, tokens): which of them may be overwritten
    read_only: bool = False
    layers: dict[int, tuple[Tensor, Tensor]] = field(default_factory=dict)
    seen: slice | None = None  # in a block: the keys that it attends to
    reserved: int = 0  # in a block: the tokens of all blocks, which the first pass makes room for
    differentiable: bool = False  # whether the call as a whole is, though its first passes are not
    gates: dict[int, list[Tensor]] = field(default_factory=dict)  # each layer's, which no pass changes

    def for_pass(self, slots: Tensor, running: Tensor) -> "SolveCache":
        return replace(self, slots=slots, running=running)

    def for_block(self, tokens: slice, members: Tensor, seen: slice) -> "SolveCache":
        return replace(self, slots=self.slots[:, tokens], running=members, seen=seen, reserved=self.slots.shape[1])

    def for_reading(self) -> "SolveCache | None":
        """For a pass over all new tokens that must see the past and leave no trace."""
        return None if self.cache is None else replace(self, read_only=True)

    def for_replay(self) -> "SolveCache":
        """For differentiated passes that build on each other, and leave no trace."""
        return replace(self, layers=dict(self.layers))

    def update(self, keys: Tensor, values: Tensor, layer_idx: int) -> tuple[Tensor, Tensor]:
        if layer_idx not in self.layers:
            if not self.reserved:
                return self._append(keys, values, layer_idx)
            shape = (*keys.shape[:2], self.reserved, keys.shape[3])
            self._append(keys.new_zeros(shape), values.new_zeros(shape), layer_idx)
        all_keys, all_values = self.layers[layer_idx]
        all_keys, all_values = self._overwrite(all_keys, keys), self._overwrite(all_values, values)
        if not self.read_only:
            self.layers[layer_idx] = all_keys, all_values
        if self.seen is None:
            return all_keys, all_values
        all_keys, all_values = all_keys[:, :, self.seen], all_values[:, :, self.seen]
        # Through views, a graph would keep every pass's whole buffers alive.
        return (all_keys.clone(), all_values.clone()) if torch.is_grad_enabled() else (all_keys, all_values)

    def commit(self) -> None:
        """Leaves each token's last pass in the cache."""
        if self.cache is not None:
            for layer_idx, (keys, values) in self.layers.items():
                layer = self.cache.layers[layer_idx]
                static = isinstance(layer, StaticLayer)
                layer.keys, layer.values = _kept(layer.keys, keys, static), _kept(layer.values, values, static)

    def _append(self, keys: Tensor, values: Tensor, layer_idx: int) -> tuple[Tensor, Tensor]:
        if self.cache is not None:
            # What the cache held before, such as a trained prefix, keeps its graph.
            with torch.enable_grad() if self.differentiable else nullcontext():
                keys, values = self.cache.update(keys, values, layer_idx)
        self.layers[layer_idx] = keys, values
        return self.layers[layer_idx]

    def _overwrite(self, stored: Tensor, new: Tensor) -> Tensor:
        new = new.to(stored.dtype)
        running = None if self.running is None else self.running.to(new.device)[:, None, :, None]
        if self.seen is not None:
            # A block's tokens are the last of the keys that it sees, and a slice is far cheaper than a scatter.
            assert running is not None
            own = slice(self.seen.stop - new.shape[2], self.seen.stop)
            stored = stored.clone() if torch.is_grad_enabled() else stored
            stored[:, :, own] = torch.where(running, new, stored[:, :, own])
            return stored
        index = self.slots.to(new.device)[:, None, :, None].expand_as(new)
        if running is not None:
            new = torch.where(running, new, stored.gather(2, index))
        if self.read_only or torch.is_grad_enabled():
            return stored.scatter(2, index, new)
        return stored.scatter_(2, index, new)


def _kept(held: Tensor, solved: Tensor, static: bool) -> Tensor:
    """A sliding layer holds fewer tokens than the solve saw, or more while it records for a roll-back."""
    more = held.shape[2] - solved.shape[2]
    if more >= 0:
        return torch.cat([held[:, :, :more], solved], dim=2) if more else solved
    # A static layer keeps its address, which compiled decoding relies on.
    return held.copy_(solved[:, :, -more:]) if static else solved[:, :, -more:].clone()


def check_cache(cache: Cache, attractor_layer_idx: int, sliding: bool = False) -> None:
    """Refuses a cache that a solve would get wrong. Call it before any layer has appended the new tokens."""
    kinds = {type(layer) for layer in cache.layers} | {cache.layer_class_to_replicate or DynamicLayer}
    if kinds & _SLIDING_LAYERS and not sliding:
        raise ValueError("A sliding cache forgets tokens that this model attends to. Set sliding_window, or drop it.")
    if cache.offloading or not kinds <= _FULL_LAYERS | _SLIDING_LAYERS:
        raise ValueError(
            "The attractor rewrites its keys and values in place, which a quantized or offloaded cache "
            "does not allow. Use the default cache or cache_implementation='static'."
        )
    solved, seen = cache.get_seq_length(attractor_layer_idx), cache.get_seq_length()
    complete = (solved.to(seen.device) if isinstance(solved, Tensor) and isinstance(seen, Tensor) else solved) == seen
    message = (
        "This cache holds tokens that skipped the attractor (solver_max_iter=0). "
        "Start a new cache, or go on with solver_max_iter=0."
    )
    if isinstance(complete, Tensor) and (complete.is_cuda or torch.compiler.is_compiling()):
        torch._assert_async(complete, message)  # reading the answer would stall the device
    elif not complete:
        raise ValueError(message)
