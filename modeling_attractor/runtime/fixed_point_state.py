"""Converts between the state that a user gives `fixed_point` and the one tensor that the solver works on."""

import math
from typing import Any

import torch
from torch import Tensor
from torch.linalg import vector_norm

State = Tensor | tuple[Tensor, ...] | list[Tensor]


class StateLayout:
    """Packs a state into the solver's (systems, length, width), and unpacks it again.

    Args:
        start: The state whose form, shapes and dtypes every other must have.
        causal: Whether the second dimension is time. Otherwise the length is 1.
        joint: Whether all rows form one system, side by side in the width. Otherwise each row is a system.

    Raises:
        ValueError: If `start` is not made of floating-point tensors that begin with the same batch.
    """

    def __init__(self, start: State, causal: bool, joint: bool = False) -> None:
        self._start = start
        self.parts = _parts(start)
        self.joint = joint
        if not self.parts or not all(isinstance(part, Tensor) and part.is_floating_point() for part in self.parts):
            raise ValueError("start must be a real floating-point tensor, or a tuple of them.")
        leading = 2 if causal else 1
        self.rows = self.parts[0].shape[:leading]
        if any(part.ndim < leading or part.shape[:leading] != self.rows for part in self.parts):
            first = "(batch, length)" if causal else "the batch"
            raise ValueError(f"Every tensor of start must begin with {first}, but it has {_shapes(start)}.")
        self._batch = self.rows[0]
        self._length = self.rows[1] if causal else 1
        self.widths = [math.prod(part.shape[leading:]) for part in self.parts]
        # For each part, the coarsest precision that it has come in, from `start` or from the map.
        self.epsilons = [torch.finfo(part.dtype).eps for part in self.parts]

    def pack(self, state: State) -> Tensor:
        """Returns the state as one tensor, in float32 or wider."""
        if _shapes(state) != _shapes(self._start):
            raise ValueError(f"fn must return what it is given, {_shapes(self._start)}, but returned {_shapes(state)}.")
        pieces = []
        for index, part in enumerate(_parts(state)):
            pieces.append(part.reshape(self._batch, self._length, self.widths[index]))
            if part.is_floating_point():
                self.epsilons[index] = max(self.epsilons[index], torch.finfo(part.dtype).eps)
        packed = self.from_rows(torch.cat(pieces, dim=-1))
        return packed.to(torch.promote_types(packed.dtype, torch.float32))

    def unpack(self, packed: Tensor) -> State:
        """Returns a copy in the form of `start`, which the map is free to write to."""
        pieces = zip(self.to_rows(packed).split(self.widths, dim=-1), self.parts, strict=True)
        parts = [piece.reshape(like.shape).to(like.dtype, copy=True) for piece, like in pieces]
        if isinstance(self._start, Tensor):
            return parts[0]
        return type(self._start)(*parts) if hasattr(self._start, "_fields") else type(self._start)(parts)

    def rounded(self, packed: Tensor) -> Tensor:
        """Returns the values that the map sees, once each part is back in its own dtype."""
        if all(part.dtype == packed.dtype for part in self.parts):
            return packed
        return self.pack(self.unpack(packed))

    def from_rows(self, rows: Tensor) -> Tensor:
        """Turns (batch, length, n) into (systems, length, n for each row of a system)."""
        return rows.transpose(0, 1).flatten(1)[None] if self.joint else rows

    def to_rows(self, packed: Tensor) -> Tensor:
        """Undoes `from_rows`."""
        return packed[0].unflatten(1, (self._batch, -1)).transpose(0, 1) if self.joint else packed

    def part_norms(self, packed: Tensor) -> Tensor:
        """Returns the norm of each part of each row, as (systems, length, parts in a system)."""
        rows = self.to_rows(packed)
        if len(self.widths) == 1:
            return self.from_rows(vector_norm(rows, dim=-1, keepdim=True))
        norms = [vector_norm(piece, dim=-1) for piece in rows.split(self.widths, dim=-1)]
        return self.from_rows(torch.stack(norms, dim=-1))


def spread_over_parts(values: Tensor, widths: list[int]) -> Tensor:
    """Repeats each part's value, in the last dimension, once for each of that part's elements."""
    pieces = zip(values.split(1, dim=-1), widths, strict=True)
    return torch.cat([value.expand(*values.shape[:-1], width) for value, width in pieces], dim=-1)


def _parts(state: Any) -> list[Any]:
    return list(state) if isinstance(state, tuple | list) else [state]


def _shapes(state: Any) -> str:
    return " and ".join(str(tuple(part.shape) if isinstance(part, Tensor) else type(part)) for part in _parts(state))
