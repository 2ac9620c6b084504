"""Defines `fixed_point`, which gives the models' solver and gradients to a map and a state of the user's own.

A user's map F comes with none of the guarantees of ours, so three things are added around the solver:

- `StateLayout` packs any tensor, or tuple of tensors, into the solver's shape.
- `ConvergenceTest` stops a row only near a fixed point, which a small step alone does not show.
- `Gmres` solves the linear system of the implicit gradient.

`_Problem` puts these together. It first treats each row of the batch as a *system*, which is solved and stopped by
itself. If one row turns out to move another, the solve starts again with the whole batch as one system.

A *part* is one tensor of a tuple state. The *image* of y is F(y), and its *step* is F(y) - y. The *adjoint* is the
solution u of the backward pass's equation u = v + Jᵀu, where v is the incoming gradient and J is the Jacobian of F.

A *packed* state has all parts in one tensor, of shape (systems, length, width). The *residual* is the size of the step
relative to y. A row *overflows* when its residual stops being finite.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from itertools import count
from numbers import Real
from typing import Any

import torch
from torch import Tensor

from ..gradients import DropoutState, GradientSettings, jacobian_penalty, solve
from ..solver import Map, Solution, SolverChoice, SolverSettings, iterate, require_converged_prefix, rounding_floor
from .fixed_point_convergence import ConvergenceTest
from .fixed_point_state import State, StateLayout
from .gmres import Gmres

# A *floor* is the residual below which a stall is put down to rounding. Only half precision or TF32 gives a floor above
# this value. At higher precision a user's map may well get further than our models do, so its solve gets no floor.
_HALF_PRECISION_FLOOR = 1e-4
# The default of `adjoint_max_iter`. Among maps that contract by 0.999, a rotation is the slowest to solve, and needs
# about 9,200 iterations to reach 1e-4.
_ADJOINT_CAP = 20_000
# With `adjoint_tol=0`, the backward solve runs at least this many iterations by default.
_MIN_FIXED_ADJOINT_ITERATIONS = 64
# A solve that is still running at this iteration spends two calls of the map to learn whether its rows interact.
_INTERACTION_TEST_ITERATION = 16


@dataclass(frozen=True)
class FixedPoint:
    """Holds the result of `fixed_point`. Each diagnostic is (batch,), or (batch, length) with `causal=True`.

    Args:
        value: The solution, in the form of `start`. Where `converged`, it is the very y that `residual` was measured
            at. Elsewhere it is that y's F(y).
        iterations: The number of iterations.
        residual: `‖F(y) - y‖ / ‖y‖` in the last iteration. For a tuple it is the largest among the parts.
        converged: Whether every part's step is within the tolerance, and the estimated distance to the fixed point is
            within four times the tolerance.
        at_floor: Whether rounding stopped the solve before it converged.
        adjoint_iterations: With `gradient="implicit"`, one number: the iterations of the backward solve, once it has
            run.
        adjoint_converged: Likewise, (batch,): whether that solve converged.
        residuals: `residual` after each iteration, with the iteration as a first dimension. A row that has stopped
            repeats its last value.
        jacobian_penalty: With `jacobian_penalty=True`, an estimate of `‖J‖²` (Frobenius) for each element of the
            state, which can be added to a loss.
    """

    value: Any
    iterations: Tensor
    residual: Tensor
    converged: Tensor
    at_floor: Tensor
    adjoint_iterations: Tensor | None
    adjoint_converged: Tensor | None
    residuals: Tensor
    jacobian_penalty: Tensor | None = None


def fixed_point(
    fn: Callable[[Any], Any],
    start: State,
    solver: SolverChoice = "anderson",
    tol: float = 1e-4,
    max_iter: int = 64,
    gradient: str = "implicit",
    *,
    atol: float = 0.0,
    causal: bool = False,
    min_iter: int = 0,
    jacobian_penalty: bool = False,
    anderson_window: int = 5,
    anderson_beta: float = 1.0,
    adjoint_tol: float | None = None,
    adjoint_max_iter: int | None = None,
    phantom_steps: int = 3,
    phantom_damping: float = 0.5,
    truncated_steps: int = 4,
) -> FixedPoint:
    """Solves `y = fn(y)` from `start`. A solve that fails is reported in the result, and does not raise.

    Each row of the batch is a system of its own. Rows that turn out to interact, as the nodes of a graph do, are
    solved and differentiated as one system.

    Args:
        fn: Maps a state to one of the same shape. Gradients reach whatever it uses.
        start: A tensor, batch first, or a tuple of them.
        solver: `"anderson"`, `"picard"`, `"broyden"`, or your own.
        tol: A row stops when `‖F(y) - y‖ / ‖y‖` is within this for every part, and the estimated distance to the fixed
            point is within four times this. With `tol` and `atol` both 0, exactly `max_iter` iterations run.
        max_iter: The most iterations.
        gradient: `"implicit"` is exact: it solves u = v + Jᵀu, for the incoming gradient v and the Jacobian J of `fn`.
            `"one_step"` takes u = v, and `"neumann"` takes u = v + Jᵀv. `"phantom"` differentiates a few damped steps
            from the solution, `"truncated"` the last few iterations, and `"unrolled"` all of them. Only `"unrolled"`
            has a second derivative.
        atol: A step `‖F(y) - y‖` within this is small enough whatever `‖y‖` is. A fixed point at 0 needs it.
        causal: Whether the second dimension is time, and in `fn` no token depends on a later one. Then none does in
            the solve either, and each has its own diagnostics.
        min_iter: The fewest iterations.
        jacobian_penalty: Whether to compute the result's `jacobian_penalty`.
        anderson_window: How many iterates Anderson's method mixes.
        anderson_beta: The share of `F(y)` in each of them.
        adjoint_tol: The tolerance of the `"implicit"` backward solve, which is `tol` by default. Setting it to 0
            replaces GMRES by exactly `adjoint_max_iter` iterations, which read nothing back and check nothing.
        adjoint_max_iter: The cap of that solve, past which it warns. It is 20,000 by default. With `adjoint_tol=0`
            the default is `max_iter`, or 64 if that is more.
        phantom_steps: The number of steps that the `"phantom"` gradient differentiates.
        phantom_damping: The share of `F(y)` in each of them.
        truncated_steps: The number of iterations that the `"truncated"` gradient differentiates.

    Returns:
        A `FixedPoint`, with the solution and its diagnostics.

    Raises:
        ValueError: If a setting is invalid, or `fn` does not return a state of the shape that it was given.
    """
    settings = SolverSettings(solver, tol, max_iter, min_iter, anderson_window, anderson_beta, prefix="")
    if not isinstance(atol, Real) or not 0 <= atol < float("inf"):
        raise ValueError(f"atol must be a finite number, 0 or more, but is {atol!r}.")
    uses_gmres = adjoint_tol != 0
    if adjoint_max_iter is None:
        adjoint_max_iter = _ADJOINT_CAP if uses_gmres else max(max_iter, _MIN_FIXED_ADJOINT_ITERATIONS)
    adjoint = replace(
        settings,
        method="broyden" if solver == "broyden" else "anderson",
        tol=tol if adjoint_tol is None else adjoint_tol,
        max_iter=adjoint_max_iter,
        prefix="adjoint_",
    )
    backward = GradientSettings(gradient, adjoint, None, phantom_steps, phantom_damping, truncated_steps)
    layout = StateLayout(start, causal)
    dropout_state = DropoutState({part.device for part in layout.parts})

    def repeatable_fn(state: State) -> State:
        # A map with dropout is a function only if every iteration draws the same masks.
        return dropout_state(fn, state)

    try:
        return _Problem(repeatable_fn, start, layout, settings, atol).solve(backward, uses_gmres, jacobian_penalty)
    except _RowsInteractError:
        layout = StateLayout(start, causal, joint=True)
    return _Problem(repeatable_fn, start, layout, settings, atol).solve(backward, uses_gmres, jacobian_penalty)


def _adjoint_by_iteration(settings: SolverSettings, product: Map, v: Tensor) -> tuple[Tensor, int, Tensor]:
    """Runs a fixed number of iterations on u = v + Jᵀu, and reads nothing back from the device.

    `product` multiplies by Jᵀ. The result is u, the number of iterations, and whether each system converged.
    """
    # One scale for all rows keeps a small loss clear of underflow, and is right even if the rows interact.
    scale = v.nan_to_num(nan=0.0, posinf=0.0, neginf=0.0).norm().clamp_min(1e-30)
    unit_v = (v / scale).flatten(1)[:, None]
    solution = iterate(lambda u: unit_v + product(u.view_as(v)).reshape_as(u), unit_v, settings)
    return solution.value.view_as(v) * scale, settings.max_iter, solution.converged[:, 0]


class _RowsInteractError(Exception):
    """Ends a solve that took its rows to be independent, once one row is seen to move another."""


class _Problem:
    """Makes one attempt to solve a user's map, with its rows either apart or joined, as `layout` says.

    The loop stops by the residual that `ConvergenceTest` gives it, so `self._settings.tol` is that test's threshold:
    the user's `tol`, or `atol` if `tol` is 0.
    """

    def __init__(
        self, fn: Callable[[State], State], start: State, layout: StateLayout, settings: SolverSettings, atol: float
    ) -> None:
        self._fn = fn
        self._layout = layout
        self._start = layout.pack(start)
        self._test = ConvergenceTest(self._apply, layout, settings.tol, atol)
        self._settings = replace(settings, tol=self._test.threshold)
        self._floor = max(rounding_floor(part.dtype, part.device) for part in layout.parts)
        stops_at_floor = self._floor > _HALF_PRECISION_FLOOR and settings.tol > 0
        self._loop_options: dict[str, Any] = {
            "floor": self._floor if stops_at_floor else 0.0,
            "metric": self._test.balancing_weights if len(layout.parts) > 1 else None,
        }
        # Rows that interact matter only if one can stop before another. With no tolerance none does, and such a solve
        # must not wait for the device to report anything.
        self._watches_rows = len(self._start) > 1 and self._settings.tol > 0
        # How many iterations each row took, once the forward solve has run.
        self._iterations: Tensor | None = None

    def solve(self, backward: GradientSettings, uses_gmres: bool, with_penalty: bool) -> FixedPoint:
        """Returns the result of `fixed_point`, or raises `_RowsInteractError`.

        `backward` chooses the gradient. `uses_gmres` says whether the adjoint is solved to a tolerance, or by a fixed
        number of iterations. `with_penalty` asks for the result's `jacobian_penalty`.
        """
        settings = self._settings
        adjoint_solver = self._adjoint_by_gmres if uses_gmres else _adjoint_by_iteration
        backward = replace(backward, adjoint_solver=partial(adjoint_solver, backward.adjoint))
        if settings.max_iter and (settings.tol or backward.mode != "truncated"):
            # With `_find_fixed_point` as its forward solve, `solve` builds the autograd graph afterwards, when it knows
            # which rows overflowed.
            solution = solve(self._apply, self._start, settings, backward, self._find_fixed_point)
        else:
            solution = solve(self._test.observe, self._start, settings, backward, **self._loop_options)
        result = self._result(solution, is_unrolled=backward.mode == "unrolled")
        return replace(result, jacobian_penalty=self._penalty(solution)) if with_penalty else result

    def _apply(self, point: Tensor) -> Tensor:
        """Applies the user's map to a packed state."""
        return self._layout.pack(self._fn(self._layout.unpack(point)))

    def _adjoint_by_gmres(self, settings: SolverSettings, product: Map, v: Tensor) -> tuple[Tensor, int, Tensor]:
        """Solves u = v + Jᵀu to a tolerance, where `product` multiplies by Jᵀ."""
        floor = max(self._floor, 2 * max(self._layout.epsilons))
        return Gmres(self._layout, settings.tol, settings.max_iter, floor)(product, v)

    def _find_fixed_point(self, start: Tensor, settings: SolverSettings, **options: Any) -> Solution:
        """Runs the forward solve. A second call, which only the truncated gradient makes, replays its end."""
        if self._iterations is not None:
            return self._replay(start, settings, self._iterations)
        solution = iterate(
            self._iteration, start, settings, measure=self._test.measure, **self._loop_options, **options
        )
        self._iterations = solution.iterations
        residual = self._test.residuals[-1].amax(-1)
        if self._watches_rows:
            # The loop keeps each row's image from when it stopped. If the latest differs, other rows have moved it.
            if self._differs(self._test.image, solution.value.detach()).any():
                raise _RowsInteractError
            # A solve that overflowed early has not had the test yet, and may have failed because its rows interact.
            if len(self._test.residuals) < _INTERACTION_TEST_ITERATION and not residual.isfinite().all():
                self._check_rows_are_independent()
        return solution._replace(residual=residual)

    def _replay(self, start: Tensor, settings: SolverSettings, iterations: Tensor) -> Solution:
        """Runs the last iterations again for the truncated gradient, no more for a row than it first took."""
        counter = count(1)

        def measure(step: Tensor, point: Tensor) -> Tensor:
            # A made-up residual, which is above the tolerance until a row has had its iterations, and 0 from then on.
            goes_on = iterations > next(counter)
            return goes_on.to(step.dtype) * 2 * settings.tol

        metric = self._loop_options["metric"]
        return iterate(self._apply, start, replace(settings, min_iter=0), measure=measure, metric=metric)

    def _iteration(self, point: Tensor) -> Tensor:
        """Applies the map as one iteration of the forward solve. A long solve also tests whether rows interact."""
        image = self._test.observe(point)
        if len(self._test.residuals) == 1:
            self._first_image = image.detach()
        if self._watches_rows and len(self._test.residuals) == _INTERACTION_TEST_ITERATION:
            self._check_rows_are_independent()
        return image

    @torch.no_grad()
    def _check_rows_are_independent(self) -> None:
        """Raises `_RowsInteractError` if changing some rows changes the image of the others.

        It applies the map to the start, with the even rows replaced by their first image, and then likewise with the
        odd rows. If the rows are independent, those that were left alone get their first image again.
        """
        is_even = torch.arange(len(self._start), device=self._start.device)[:, None] % 2 == 0
        for is_moved in (is_even, ~is_even):
            image = self._apply(torch.where(is_moved[..., None], self._first_image, self._start))
            if (self._differs(image, self._first_image) & ~is_moved).any():
                raise _RowsInteractError

    def _differs(self, image: Tensor, earlier_image: Tensor) -> Tensor:
        """Returns, as (batch, length), where two images differ by more than rounding."""
        difference = self._layout.part_norms(image - earlier_image)
        return (difference > self._floor * self._layout.part_norms(earlier_image)).any(-1)

    def _result(self, solution: Solution, is_unrolled: bool) -> FixedPoint:
        """Turns the solver's result into the user's shapes, with the verdict of the convergence test.

        A row has converged if the loop stopped it within the tolerance, and not at the floor. A causal token also needs
        the earlier tokens of its row to have stopped.
        """
        layout = self._layout
        history = [layout.to_rows(by_part).amax(-1).reshape(layout.rows) for by_part in self._test.residuals]
        if history:
            residuals = torch.stack(history)
            residual = history[-1]
            is_within = self._test.is_within_tolerance()
            has_stopped = solution.converged if self._settings.tol else is_within
            is_near = has_stopped & ~solution.at_floor & is_within
            converged = require_converged_prefix(is_near, solution.residual, None)
            step_rounds_to_zero = self._test.residuals[-1].amax(-1) == 0
            at_floor = solution.at_floor | (~is_near & step_rounds_to_zero)
        else:  # the map was never applied
            residual = solution.residual.reshape(layout.rows)
            residuals = residual.new_empty(0, *layout.rows)
            converged = solution.converged
            at_floor = solution.at_floor

        # F need not contract, so F(y) can have a larger residual than y. A converged row therefore returns y, but with
        # the gradient of F(y).
        image = solution.value
        point = solution.point if is_unrolled else solution.point.detach() + (image - image.detach())
        adjoint_converged = solution.adjoint_converged
        return FixedPoint(
            value=layout.unpack(torch.where(converged[..., None], point, image)),
            iterations=self._for_each_row(solution.iterations),
            residual=residual,
            converged=self._for_each_row(converged),
            at_floor=self._for_each_row(at_floor),
            adjoint_iterations=solution.adjoint_iterations,
            # A view, since the backward pass has yet to fill it in.
            adjoint_converged=None if adjoint_converged is None else adjoint_converged.expand(layout.rows[0]),
            residuals=residuals,
        )

    def _for_each_row(self, diagnostic: Tensor) -> Tensor:
        """Gives each row of the batch the diagnostic of its system."""
        rows = self._layout.rows
        return diagnostic.expand(rows[0], -1).reshape(rows).contiguous()

    def _penalty(self, solution: Solution) -> Tensor:
        """Estimates the squared norm of the Jacobian at the solution, or at the start for a row that overflowed."""
        layout = self._layout

        def apply_to_rows(rows: Tensor) -> Tensor:
            # The second term gives a constant map a Jacobian of 0, where autograd would find none.
            return layout.to_rows(self._apply(layout.from_rows(rows))) + 0 * rows

        point = torch.where(solution.residual.isfinite()[..., None], solution.point, self._start)
        with torch.enable_grad():
            penalty = jacobian_penalty(apply_to_rows, layout.to_rows(point)).reshape(layout.rows)
        return penalty if torch.is_grad_enabled() else penalty.detach()
