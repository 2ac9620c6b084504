"""Solves a long input block by block, each on the finished keys and values of those before it.

What a token knows travels about one position a pass. Solved at once, n tokens may each need n passes; in blocks, a
token needs about as many as its block is long.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .prefixes import prefix_any
from .solver import Solution


class Round(NamedTuple):
    """The blocks, of all rows and documents, that begin within one block's length of each other."""

    tokens: slice
    members: Tensor  # (batch or 1, tokens): the others are padding, or belong to the round before or after
    starts: Tensor | None  # of their documents, counted from `tokens.start`
    keys: slice  # all that they attend to


def plan_rounds(size: int, slots: Tensor, lowest: Tensor, real: Tensor | None, starts: Tensor | None) -> list[Round]:
    """Blocks are counted from each document's first token, so neither padding nor packing moves their edges."""
    length = slots.shape[1]
    index = torch.arange(length, device=slots.device).expand_as(lowest)
    number = (index - (index - (0 if starts is None else starts)) % size) // size
    count = -(-length // size)
    if real is not None:
        number = number.masked_fill(~real, count)

    def least(values: Tensor) -> Tensor:
        found = values.new_zeros(count + 1)
        return found.scatter_reduce(0, number.flatten(), values.flatten(), "amin", include_self=False)[:count]

    bounds = torch.stack([least(lowest), -least(-1 - index), -least(-1 - slots.expand_as(index))], dim=1).tolist()
    rounds = []
    for turn, (first_key, end, end_key) in enumerate(bounds):
        if end:
            tokens = slice(turn * size, end)
            own_starts = None if starts is None else (starts[:, tokens] - tokens.start).clamp_min(0)
            rounds.append(Round(tokens, number[:, tokens] == turn, own_starts, slice(first_key, end_key)))
    return rounds


def solve_in_rounds(
    solve_round: Callable[[Round], Solution], rounds: list[Round], start: Tensor, starts: Tensor | None
) -> Solution:
    """Each token gets the result of its own round. Padding keeps its `start`."""
    parts = [solve_round(one) for one in rounds]
    places = torch.cat([torch.arange(one.tokens.start, one.tokens.stop) for one in rounds]).to(start.device)
    members = torch.cat([one.members for one in rounds], dim=1).expand(len(start), -1)
    # For each token, its place among all rounds' tokens, or -1.
    source = torch.full(start.shape[:2], -1, device=start.device)
    numbers = torch.where(members, torch.arange(len(places), device=start.device), -1)
    source = source.scatter_reduce(1, places.expand_as(numbers), numbers, "amax")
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
    unfounded = prefix_any(~solution.converged & solution.residual.isfinite(), starts) & (source >= 0)
    return solution._replace(converged=solution.converged & ~unfounded, at_floor=solution.at_floor & ~unfounded)
