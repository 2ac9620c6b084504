"""The attractor's keys and values during one solve.

A causal map's equilibrium at a position depends on earlier positions alone. So each token keeps the keys and values
of its last pass, in one slot a layer, and tokens that have stopped or were solved by an earlier call cost nothing more.
"""

from dataclasses import dataclass, field, replace

import torch
from torch import Tensor
from transformers.cache_utils import Cache, DynamicLayer, StaticLayer


@dataclass(frozen=True)
class SolveCache:
    """Stands in for the cache: the first pass appends to it, and later passes overwrite what they appended."""

    cache: Cache | None
    slots: Tensor  # (batch or 1, tokens): where the tokens of this pass sit among the keys
    running: Tensor | None = None  # (batch, tokens): which of them may be overwritten
    read_only: bool = False
    layers: dict[int, tuple[Tensor, Tensor]] = field(default_factory=dict)

    def for_pass(self, slots: Tensor, running: Tensor) -> "SolveCache":
        return replace(self, slots=slots, running=running)

    def for_reading(self) -> "SolveCache | None":
        """For a pass over all new tokens that must see the past and leave no trace."""
        return None if self.cache is None else replace(self, read_only=True)

    def update(self, keys: Tensor, values: Tensor, layer_idx: int) -> tuple[Tensor, Tensor]:
        if layer_idx not in self.layers:
            self.layers[layer_idx] = (
                (keys, values) if self.cache is None else self.cache.update(keys, values, layer_idx)
            )
            return self.layers[layer_idx]
        all_keys, all_values = self.layers[layer_idx]
        written = self._overwrite(all_keys, keys), self._overwrite(all_values, values)
        if not self.read_only:
            self.layers[layer_idx] = written
            if self.cache is not None:
                layer = self.cache.layers[layer_idx]
                layer.keys, layer.values = written
        return written

    def _overwrite(self, stored: Tensor, new: Tensor) -> Tensor:
        index = self.slots[:, None, :, None].expand_as(new)
        new = new.to(stored.dtype)
        if self.running is not None:
            new = torch.where(self.running[:, None, :, None], new, stored.gather(2, index))
        if self.read_only or torch.is_grad_enabled():
            return stored.scatter(2, index, new)
        return stored.scatter_(2, index, new)


def check_cache(cache: Cache, attractor_layer_idx: int) -> None:
    """Refuses a cache that a solve would get wrong. Call it before any layer has appended the new tokens."""
    kinds = {type(layer) for layer in cache.layers} | {cache.layer_class_to_replicate or DynamicLayer}
    if cache.offloading or not kinds <= {DynamicLayer, StaticLayer}:
        raise ValueError(
            "The attractor rewrites its keys and values in place, which a quantized, offloaded or sliding cache "
            "does not allow. Use the default cache or cache_implementation='static'."
        )
    complete = cache.get_seq_length(attractor_layer_idx) == cache.get_seq_length()
    message = (
        "This cache holds tokens that skipped the attractor (solver_max_iter=0). "
        "Start a new cache, or go on with solver_max_iter=0."
    )
    if isinstance(complete, Tensor) and complete.device.type != "cpu":
        torch._assert_async(complete, message)  # reading the answer would stall the device
    elif not complete:
        raise ValueError(message)
