"""The attractor's keys and values during one solve.

A causal map's equilibrium at a position depends on earlier positions alone. So each token keeps the keys and values
of its last pass, in one slot a layer, and tokens that an earlier call solved cost nothing more.

Solves a long input block by block, each on the finished keys and values of those before it.

What a token knows travels about one position a pass. Solved at once, n tokens may each need n passes; in blocks, a
token needs about as many as its block is long.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor
from transformers import cache_utils as caches

from .attention import Context, takes_tables
from .configuration_common import SLIDING, DecoderConfig
from .solver import Solution, SolverSettings, iterate, on_settled_past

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


class Round(NamedTuple):
    """The blocks, of all rows and documents, that begin within one block's length of each other."""

    tokens: slice
    members: Tensor  # (batch or 1, tokens): the others are padding, or belong to the round before or after
    starts: Tensor | None  # of their documents, counted from `tokens.start`
    keys: dict[str, slice]  # all that they attend to, in each type of layer


class _RoundCache(NamedTuple):
    """Writes the keys and values of one round's members, and shows those that they see."""

    whole: SolveCache
    own: Round
    length: int  # of all rounds, which the first pass makes room for

    def update(self, keys: Tensor, values: Tensor, layer_idx: int) -> tuple[Tensor, ...]:
        if layer_idx not in self.whole.layers:
            room = [new.new_zeros(*new.shape[:2], self.length, new.shape[3]) for new in (keys, values)]
            self.whole.update(room[0], room[1], layer_idx)
        seen, members = self.own.keys[self.whole.context.layer_types[layer_idx]], self.own.members.to(keys.device)
        own = slice(seen.stop - keys.shape[2], seen.stop)  # the last of those; a slice is far cheaper than a scatter
        fresh = Tensor.clone if torch.is_grad_enabled() else lambda tensor: tensor
        stored = self.whole.layers[layer_idx] = tuple(map(fresh, self.whole.layers[layer_idx]))
        for each, new in zip(stored, (keys, values), strict=True):
            each[:, :, own] = torch.where(members[:, None, :, None], new.to(each.dtype), each[:, :, own])
        # Through views, a graph would keep every pass's whole buffers alive.
        return tuple(fresh(each[:, :, seen]) for each in stored)


def plan_rounds(size: int, context: Context, real: Tensor | None, starts: Tensor | None) -> list[Round]:
    """Blocks are counted from each document's first token, so neither padding nor packing moves their edges."""
    length, device = context.cos.shape[1], context.cos.device
    lowest = {kind: mask.lowest_keys() for kind, mask in context.masks.items()}
    index = torch.arange(length, device=device).expand(max(map(len, lowest.values())), -1)
    number = (index - (index - (0 if starts is None else starts)) % size) // size
    count = -(-length // size)
    if real is not None:
        number = number.masked_fill(~real, count)

    def least(values: Tensor) -> list[int]:
        values = values.int().expand_as(number).flatten()  # older MPS has no amin or amax for 64 bits
        return (
            values.new_zeros(count + 1)
            .scatter_reduce(0, number.flatten(), values, "amin", include_self=False)[:count]
            .tolist()
        )

    bounds = {kind: (least(lowest[kind]), least(-1 - mask.slots)) for kind, mask in context.masks.items()}
    rounds = []
    for turn, end in enumerate(least(-1 - index)):
        if end:
            tokens = slice(turn * size, -end)
            own_starts = None if starts is None else (starts[:, tokens] - tokens.start).clamp_min(0)
            keys = {kind: slice(firsts[turn], -ends[turn]) for kind, (firsts, ends) in bounds.items()}
            rounds.append(Round(tokens, number[:, tokens] == turn, own_starts, keys))
    return rounds


def solve_in_rounds(
    apply: Callable[..., Tensor],
    rounds: list[Round],
    proposal: Tensor,
    context: Context,
    memory: SolveCache,
    start: Tensor,
    settings: SolverSettings,
    starts: Tensor | None,
    options: dict[str, Any],
) -> Solution:
    """`apply` is the attractor's map. Each token gets the result of its own round, and padding keeps its `start`."""
    parts, as_table = [], takes_tables(memory.config)
    for one in rounds:
        masks = {kind: mask.part(one.tokens, one.keys[kind], as_table) for kind, mask in context.masks.items()}
        cache = _RoundCache(memory, one, start.shape[1])
        own = Context(context.cos[:, one.tokens], context.sin[:, one.tokens], context.layer_types, masks, cache)
        fn = partial(apply, proposal=proposal[:, one.tokens], context=own)
        parts.append(iterate(fn, start[:, one.tokens], settings, real=one.members, starts=one.starts, **options))

    places = torch.cat([torch.arange(one.tokens.start, one.tokens.stop) for one in rounds]).to(start.device)
    members = torch.cat([one.members for one in rounds], dim=1).expand(len(start), -1)
    # For each token, its place among all rounds' tokens, or -1.
    source = torch.full(start.shape[:2], -1, dtype=torch.int32, device=start.device)
    numbers = torch.where(members, torch.arange(len(places), device=start.device), -1).int()
    source = source.scatter_reduce(1, places.expand_as(numbers), numbers, "amax").long()
    rows = torch.arange(len(start), device=start.device)[:, None]

    def joined(pieces: list[Tensor], padding: Tensor | float) -> Tensor:
        picked = torch.cat(pieces, dim=1)[rows, source]
        return torch.where((source >= 0).view(*source.shape, *[1] * (picked.ndim - 2)), picked, padding)

    def joined_trace(name: str, padding: Tensor | float) -> Tensor:
        """A round that ended sooner repeats its last entry."""
        traces = [getattr(part, name) for part in parts]
        entries = range(max(map(len, traces)))
        return torch.stack([joined([trace[min(at, len(trace) - 1)] for trace in traces], padding) for at in entries])

    paddings: dict[str, Tensor | float] = {"value": start, "point": start, "iterations": 0, "residual": 0.0}
    paddings |= {"converged": True, "at_floor": False}
    if parts[0].earlier_point is not None:
        paddings["earlier_point"] = start
    fields: dict[str, Any] = {
        name: joined([getattr(part, name) for part in parts], paddings[name]) for name in paddings
    }
    if parts[0].iterates is not None:
        fields["iterates"] = joined_trace("iterates", start.detach())
        fields["iterate_residuals"] = joined_trace("iterate_residuals", 0.0)
    solution = Solution(**fields)
    # A block that ran into the cap leaves every later one standing on a past that had not settled.
    converged = on_settled_past(solution.converged, solution.residual, starts) | (source < 0)
    return solution._replace(converged=converged, at_floor=solution.at_floor & converged)
