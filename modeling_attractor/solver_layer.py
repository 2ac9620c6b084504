"""`fixed_point`: the solver and its gradients, for a map and a state of the user's own."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from .solver import Solution, iterate, solve
from .solver_draws import SameDraws
from .solver_settings import GradientSettings, SolverChoice, SolverSettings
from .solver_stopping import on_settled_past, relative_size, rounding_floor

State = Tensor | tuple[Tensor, ...] | list[Tensor]

# A floor below this is single or double precision. There a user's map may well do better than ours, so it gets none.
_HALF_PRECISION_FLOOR = 1e-4
_LEAST_ADJOINT_CAP = 64  # a good start shortens the forward solve, and not the backward one


@dataclass(frozen=True)
class FixedPoint:
    """Each diagnostic is (batch,), or (batch, length) with `causal=True`.

    Args:
        value: In the form of `start`. Where `converged`, it is the very y that `residual` was measured at. Elsewhere
            it is that y's F(y).
        iterations: Applications of `fn`.
        residual: `‖F(y) - y‖ / ‖y‖` at the last of them.
        converged: The residual is within `tol`.
        at_floor: Half precision stopped the solve short of `tol`.
        adjoint_iterations: With `gradient="implicit"`, one number: the passes of the backward solve, once it has run.
        adjoint_converged: Likewise, (batch,): whether that solve converged. Where not, the gradient is inexact.
    """

    value: Any
    iterations: Tensor
    residual: Tensor
    converged: Tensor
    at_floor: Tensor
    adjoint_iterations: Tensor | None
    adjoint_converged: Tensor | None


class _Packing:
    """Between the user's state and the solver's (batch, length, width)."""

    def __init__(self, start: State, causal: bool) -> None:
        self._start, self.parts, kept = start, _parts(start), 2 if causal else 1
        if not self.parts or not all(isinstance(part, Tensor) and part.is_floating_point() for part in self.parts):
            raise ValueError("start must be a real floating-point tensor, or a tuple of them.")
        self.rows = self.parts[0].shape[:kept]
        if any(part.ndim < kept or part.shape[:kept] != self.rows for part in self.parts):
            first = "(batch, length)" if causal else "the batch"
            raise ValueError(f"Every tensor of start must begin with {first}, but it has {_shapes(start)}.")
        self._positions, self._widths = (*self.rows, 1)[:2], [math.prod(part.shape[kept:]) for part in self.parts]

    def pack(self, state: State) -> Tensor:
        if _shapes(state) != _shapes(self._start):
            raise ValueError(f"fn must return what it is given, {_shapes(self._start)}, but returned {_shapes(state)}.")
        parts = zip(_parts(state), self._widths, strict=True)
        packed = torch.cat([part.reshape(*self._positions, width) for part, width in parts], dim=-1)
        return packed.to(torch.promote_types(packed.dtype, torch.float32))

    def unpack(self, packed: Tensor) -> State:
        """A copy, which `fn` is free to write to."""
        pieces = zip(packed.split(self._widths, dim=-1), self.parts, strict=True)
        parts = [piece.reshape(like.shape).to(like.dtype, copy=True) for piece, like in pieces]
        if isinstance(self._start, Tensor):
            return parts[0]
        return type(self._start)(*parts) if hasattr(self._start, "_fields") else type(self._start)(parts)


def _parts(state: Any) -> list[Any]:
    return list(state) if isinstance(state, tuple | list) else [state]


def _shapes(state: Any) -> str:
    return " and ".join(str(tuple(part.shape) if isinstance(part, Tensor) else type(part)) for part in _parts(state))


def fixed_point(
    fn: Callable[[Any], Any],
    start: State,
    solver: SolverChoice = "anderson",
    tol: float = 1e-4,
    max_iter: int = 64,
    gradient: str = "implicit",
    *,
    causal: bool = False,
    min_iter: int = 0,
    anderson_window: int = 5,
    anderson_beta: float = 1.0,
    adjoint_tol: float | None = None,
    adjoint_max_iter: int | None = None,
    phantom_steps: int = 3,
    phantom_damping: float = 0.5,
    truncated_steps: int = 4,
) -> FixedPoint:
    """Solves `y = fn(y)` from `start`, each row of the batch as a system of its own. Failure is reported, not raised.

    Args:
        fn: Maps a state to one of the same shape. Gradients reach whatever it uses.
        start: A tensor, batch first, or a tuple of them.
        solver: `"anderson"`, `"picard"`, `"broyden"`, or your own.
        tol: A row stops when `‖F(y) - y‖ / ‖y‖` is within this. 0 runs exactly `max_iter` passes.
        gradient: `"implicit"` is exact. The others are `"neumann"`, `"one_step"`, `"phantom"`, `"truncated"` and
            `"unrolled"`, which alone has a second derivative.
        causal: The second dimension is time, and in `fn` no token depends on a later one. Then none does in the solve
            either, and each has its own diagnostics.
        adjoint_tol, adjoint_max_iter: The budget of the `"implicit"` backward solve. By default `tol`, and `max_iter`
            or 64 if that is more.

    `SolverConfig` explains the other arguments.
    """
    settings = SolverSettings(solver, tol, max_iter, min_iter, anderson_window, anderson_beta, prefix="")
    adjoint = replace(
        settings,
        method="broyden" if solver == "broyden" else "anderson",
        tol=tol if adjoint_tol is None else adjoint_tol,
        max_iter=max(max_iter, _LEAST_ADJOINT_CAP) if adjoint_max_iter is None else adjoint_max_iter,
        prefix="adjoint_",
    )
    backward = GradientSettings(gradient, adjoint, None, phantom_steps, phantom_damping, truncated_steps)
    packing = _Packing(start, causal)
    draws = SameDraws({part.device for part in packing.parts})
    floor = max(rounding_floor(part.dtype, part.device) for part in packing.parts)
    floor = floor if floor > _HALF_PRECISION_FLOOR else 0.0
    last_image: list[Tensor] = []

    def apply(point: Tensor) -> Tensor:
        last_image[:] = [packing.pack(draws(fn, packing.unpack(point)))]
        return last_image[0]

    def search(start: Tensor, settings: SolverSettings, **options: Any) -> Solution:
        """The loop keeps a residual from when its token stopped, and knows nothing of y's rounding on the way to `fn`.
        This one holds for what is returned.
        """
        found = iterate(apply, start, settings, floor=floor, **options)
        seen = packing.pack(packing.unpack(found.point.detach()))
        return found._replace(residual=relative_size(last_image.pop() - seen, seen))

    # With a search of ours, the graph is made once it is known which rows have overflowed.
    own_search = search if max_iter and (tol or gradient != "truncated") else None
    solution = solve(apply, packing.pack(start), settings, backward, own_search, floor=floor)
    point, residual = solution.point, solution.residual
    # Dividing by a norm that has overflowed would give 0.
    residual = residual.where(point.detach().norm(dim=-1) < torch.inf, torch.inf)
    within = residual <= tol
    converged = on_settled_past(solution.converged & (within | solution.at_floor), residual, None) & within
    # F need not contract, so F(y) can have a larger residual than y.
    value = solution.value
    exact = point if gradient == "unrolled" else point.detach() + (value - value.detach())
    state = packing.unpack(torch.where(converged[..., None], exact, value))
    iterations, residual, converged, at_floor = (
        each.reshape(packing.rows) for each in (solution.iterations, residual, converged, solution.at_floor & ~within)
    )
    return FixedPoint(
        state, iterations, residual, converged, at_floor, solution.adjoint_iterations, solution.adjoint_converged
    )
