"""Converts between the state that a user gives `fixed_point` and the one tensor that the solver works on.

A user's state is a tensor or a tuple of tensors, each of which is a *part*. The solver takes one *packed* tensor of
shape (systems, length, width), and solves each system by itself. A system is one row of the batch, or the whole batch
if its rows interact. The parts are flattened and stand side by side in the width.

`fixed_point` solves y = F(y), where F is the user's *map*, its argument `fn`.
"""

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

    Attributes:
        parts: The tensors of `start`.
        rows: The leading shape that all parts share, which is (batch,), or (batch, length) if the state is causal.
        widths: The number of elements that each part has for one token of one row.
        epsilons: For each part, the machine epsilon of the coarsest dtype that it has had, in `start` or from the map.

    Raises:
        ValueError: If `start` is not made of floating-point tensors that begin with the same batch.
    """

    def __init__(self, start: State, causal: bool, joint: bool = False) -> None:
        self._start = start
        self.parts = _parts(start)
        self.joint = joint
        if not self.parts or not all(isinstance(part, Tensor) and part.is_floating_point() for part in self.parts):
            raise ValueError("start must be a real floating-point tensor, or a tuple of them.")
        num_leading = 2 if causal else 1
        self.rows = self.parts[0].shape[:num_leading]
        if any(part.ndim < num_leading or part.shape[:num_leading] != self.rows for part in self.parts):
            leading = "(batch, length)" if causal else "the batch"
            raise ValueError(f"Every tensor of start must begin with {leading}, but it has {_shapes(start)}.")
        self._batch = self.rows[0]
        self._length = self.rows[1] if causal else 1
        self.widths = [math.prod(part.shape[num_leading:]) for part in self.parts]
        self.epsilons = [torch.finfo(part.dtype).eps for part in self.parts]

    def pack(self, state: State) -> Tensor:
        """Packs a state for the solver, and notes the precision of its parts in `epsilons`.

        Args:
            state: A state in the form of `start`.

        Returns:
            One tensor of shape (systems, length, width), in float32 or wider.

        Raises:
            ValueError: If the state does not have the shapes of `start`.
        """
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
        """Undoes `pack`.

        Args:
            packed: A tensor of shape (systems, length, width).

        Returns:
            A copy in the form and the dtypes of `start`, which the map is free to write to.
        """
        pieces = zip(self.to_rows(packed).split(self.widths, dim=-1), self.parts, strict=True)
        parts = [piece.reshape(like.shape).to(like.dtype, copy=True) for piece, like in pieces]
        if isinstance(self._start, Tensor):
            return parts[0]
        is_named_tuple = hasattr(self._start, "_fields")
        return type(self._start)(*parts) if is_named_tuple else type(self._start)(parts)

    def rounded(self, packed: Tensor) -> Tensor:
        """Rounds a packed state to the dtypes of its parts.

        Args:
            packed: A tensor of shape (systems, length, width).

        Returns:
            The values that the map would see, packed again.
        """
        if all(part.dtype == packed.dtype for part in self.parts):
            return packed
        return self.pack(self.unpack(packed))

    def from_rows(self, rows: Tensor) -> Tensor:
        """Puts the rows of a joint system side by side, and changes nothing if each row is a system.

        Args:
            rows: A tensor of shape (batch, length, n).

        Returns:
            A tensor of shape (1, length, batch * n) if the layout is joint, and otherwise `rows`.
        """
        return rows.transpose(0, 1).flatten(1)[None] if self.joint else rows

    def to_rows(self, packed: Tensor) -> Tensor:
        """Undoes `from_rows`.

        Args:
            packed: A tensor of shape (systems, length, n for each row of a system).

        Returns:
            A tensor of shape (batch, length, n).
        """
        return packed[0].unflatten(1, (self._batch, -1)).transpose(0, 1) if self.joint else packed

    def part_norms(self, packed: Tensor) -> Tensor:
        """Measures each part of each row by itself.

        Args:
            packed: A tensor of shape (systems, length, width).

        Returns:
            The Euclidean norms, of shape (systems, length, parts in a system).
        """
        rows = self.to_rows(packed)
        if len(self.widths) == 1:
            return self.from_rows(vector_norm(rows, dim=-1, keepdim=True))
        norms = [vector_norm(piece, dim=-1) for piece in rows.split(self.widths, dim=-1)]
        return self.from_rows(torch.stack(norms, dim=-1))


def spread_over_parts(values: Tensor, widths: list[int]) -> Tensor:
    """Repeats each part's value once for each of that part's elements.

    Args:
        values: One value for each part, in the last dimension.
        widths: The number of elements in each part.

    Returns:
        A tensor whose last dimension has `sum(widths)` values.
    """
    pieces = zip(values.split(1, dim=-1), widths, strict=True)
    return torch.cat([value.expand(*values.shape[:-1], width) for value, width in pieces], dim=-1)


def _parts(state: Any) -> list[Any]:
    """Returns the parts of a state as a list, even if there is only one."""
    return list(state) if isinstance(state, tuple | list) else [state]


def _shapes(state: Any) -> str:
    """Describes a state by the shape of each part, or by the type of a part that is not a tensor."""
    shapes = [tuple(part.shape) if isinstance(part, Tensor) else type(part) for part in _parts(state)]
    return " and ".join(map(str, shapes))
