"""The gradient of a solve, which is the backward pass of the paper's Algorithm 1.

A *solve* iterates a learned map F until its result stops changing. `iterate`, in `solver.py`, is that loop.

Let y* = F(y*) be the fixed point, J = ∂F/∂y the Jacobian there, and v = ∂L/∂y* the gradient of the loss. By the
implicit function theorem, the gradient for anything θ that F uses is

    ∂L/∂θ = uᵀ ∂F/∂θ,    where u = (I - Jᵀ)⁻¹ v is called the adjoint.

So the solve needs no autograd graph. One iteration at y* is recorded with a graph, and u is sent back through it.
Three modes do that, and differ only in how they get u:

    one_step     u = v, the approximation in the paper's text
    neumann      u = v + Jᵀv, the first two terms of the series for u
    implicit     u solves u = v + Jᵀu, which is exact

The other three modes let autograd follow several iterations:

    phantom      a few damped iterations that start from y*
    truncated    the last few iterations of the solve
    unrolled     all iterations of the solve

As in `solver.py`, a *point* is a guess y, and its *image* is F(y). A *damped* iteration moves only part of the way from
the one to the other.

The mode changes only the backward pass, and never the value. `solve` is the entry point. After the modes come two
penalties that help a map to converge, and `DropoutState`, which keeps F the same map in all iterations.
"""

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import count
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn.attention import SDPBackend, sdpa_kernel

from .private_apis import compiler_settings
from .solver import Map, Solution, SolverSettings, check_count, iterate

GRADIENTS = ("one_step", "neumann", "phantom", "implicit", "truncated", "unrolled")

_SMALLEST_NORM = 1e-30  # A norm is raised to this before anything is divided by it.

# This takes a start, `SolverSettings` and any further options of `iterate`, and runs a solve.
FindFixedPoint = Callable[..., Solution]


@dataclass(frozen=True)
class GradientSettings:
    """These settings choose how a solve is differentiated.

    Args:
        mode: One of `GRADIENTS`. The docstring of this module explains them.
        adjoint: For "implicit", the settings of the backward solve.
        clip: For "neumann", ‖Jᵀv‖ is limited to this multiple of ‖v‖ in each row. None sets no limit.
        phantom_steps: For "phantom", how many damped iterations are differentiated.
        phantom_damping: For "phantom", the share of F(y), against y, in each of those iterations.
        truncated_steps: For "truncated", how many of the last iterations are differentiated.
        credit_start: For "truncated", whether the earlier iterations count as the identity, so that the start gets a
            gradient. `truncated_steps` may then be 0.
        adjoint_solver: For "implicit", a solver to use in place of `adjoint`. It takes the function u ↦ Jᵀu and v. It
            returns u, its number of iterations, and whether each row converged.

    Raises:
        ValueError: If the mode is unknown, or a setting is out of range.
    """

    mode: str = "neumann"
    adjoint: SolverSettings = field(default_factory=SolverSettings)
    clip: float | None = None
    phantom_steps: int = 3
    phantom_damping: float = 0.5
    truncated_steps: int = 4
    credit_start: bool = False
    adjoint_solver: Callable[..., tuple[Tensor, int, Tensor]] | None = None

    def __post_init__(self) -> None:
        """Raises a ValueError if a setting is impossible. The message uses the configuration's name for it."""
        if self.mode not in GRADIENTS:
            raise ValueError(f"Unknown gradient {self.mode!r}. Choose from {', '.join(GRADIENTS)}.")
        if self.clip is not None and not self.clip > 0:
            raise ValueError(f"neumann_clip must be above 0, or None for no clip, but is {self.clip!r}.")
        check_count("phantom_steps", self.phantom_steps, 1)
        check_count("truncated_steps", self.truncated_steps, 0 if self.credit_start else 1)
        if not 0 < self.phantom_damping <= 1:
            raise ValueError(f"phantom_damping must be above 0 and at most 1, but is {self.phantom_damping!r}.")


def solve(
    fn: Map,
    start: Tensor,
    settings: SolverSettings,
    gradient: GradientSettings,
    find_fixed_point: FindFixedPoint | None = None,
    **options: Any,
) -> Solution:
    """Solves y = F(y), so that the result can be differentiated in whatever F uses.

    Args:
        fn: The map F.
        start: (batch, length, width). The first point.
        settings: The settings of the forward solve.
        gradient: The settings of the backward pass.
        find_fixed_point: A function to run the forward solve, for a caller that has its own way, such as block by
            block. It is called as `iterate` is, without `fn` and `options`.
        **options: The keyword arguments of `iterate`.

    Returns:
        The solution. Its `value` has the gradient that `gradient.mode` names.
    """
    # Without a tolerance, it is known beforehand which iterations are the last. They can then get their graph as they
    # run, and need not run twice.
    has_known_length = find_fixed_point is None and settings.tol == 0
    if find_fixed_point is None:
        find_fixed_point = partial(iterate, fn, **options)

    if not torch.is_grad_enabled() or _differentiates_every_iteration(gradient, settings.max_iter):
        return find_fixed_point(start, settings)
    if gradient.mode == "truncated" and has_known_length and gradient.truncated_steps:
        return _truncated_in_one_run(fn, start, settings, gradient, options)
    if gradient.mode == "truncated":
        return _truncated_by_replay(find_fixed_point, start, settings, gradient)

    # The other modes need only the fixed point, and one iteration there with a graph.
    recorded = _RecordedIteration(fn, needs_jacobian=gradient.mode in ("neumann", "implicit"))
    with repeatable_backward():
        if has_known_length:
            recording_fn = _with_graph_from(settings.max_iter - 1, fn, first_fn=recorded.run)
            with _no_graph():
                solution = iterate(recording_fn, start.detach(), settings, **options)
        else:
            with _no_graph():
                solution = find_fixed_point(start.detach(), settings)
            # Where a token has overflowed, even a gradient of 0 would reach the weights as NaN.
            is_finite = solution.residual.isfinite()[..., None]
            recorded.run(torch.where(is_finite, solution.point, start))
        return _attach_gradient(solution, recorded, gradient, options.get("floor", 0.0))


def repeatable_backward() -> AbstractContextManager[None]:
    """Returns a context in which whatever is compiled, such as flex attention, allows several backward passes.

    The "neumann" and "implicit" gradients go back through the graph of one iteration more than once, and compiled code
    would otherwise reuse that graph's buffers after the first time.
    """
    if torch.is_grad_enabled() and not torch.compiler.is_compiling():
        return compiler_settings()
    return nullcontext()


def _differentiates_every_iteration(gradient: GradientSettings, max_iter: int) -> bool:
    """Returns whether ordinary autograd through the whole solve is the gradient that was asked for."""
    if gradient.mode == "truncated":
        return gradient.truncated_steps >= max_iter
    return gradient.mode == "unrolled" or max_iter == 0


# ---------------------------------------------------------------------------------------------------------------------
# The gradients at the fixed point: one_step, neumann, implicit and phantom
# ---------------------------------------------------------------------------------------------------------------------


class _RecordedIteration:
    """Runs one iteration with a graph that starts at its point, and keeps that point and its image.

    Args:
        fn: The map F.
        needs_jacobian: Whether the point must require a gradient, so that Jᵀu can be computed.
    """

    point: Tensor
    image: Tensor

    def __init__(self, fn: Map, needs_jacobian: bool) -> None:
        self.fn = fn
        self._needs_jacobian = needs_jacobian

    def run(self, point: Tensor) -> Tensor:
        """Returns F(point), and records both."""
        self.point = point.detach().requires_grad_(self._needs_jacobian)
        self.image = self.fn(self.point)
        return self.image


class _AdjointReport(NamedTuple):
    """The backward solve writes to these tensors, which the forward pass has already returned in its `Solution`."""

    iterations: Tensor
    converged: Tensor


def _attach_gradient(
    solution: Solution, recorded: _RecordedIteration, gradient: GradientSettings, floor: float
) -> Solution:
    """Returns the solution with a value whose gradient flows back through the recorded iteration.

    For "phantom", this also runs the damped iterations, of which the recorded one is the first. `floor` is the residual
    below which rounding errors can stop the backward solve of "implicit".
    """
    point = recorded.point
    image = recorded.image
    solution = solution._replace(last_iteration=(point.detach(), image))

    if gradient.mode == "phantom":
        image = torch.lerp(point, image, gradient.phantom_damping)
        for _ in range(gradient.phantom_steps - 1):
            image = torch.lerp(image, recorded.fn(image), gradient.phantom_damping)

    report = None
    if gradient.mode == "implicit":
        report = _AdjointReport(point.new_zeros((), dtype=torch.long), point.new_zeros(len(point), dtype=torch.bool))
        solution = solution._replace(adjoint_iterations=report.iterations, adjoint_converged=report.converged)

    adjoint = partial(_adjoint, gradient, floor, report)
    value = _Equilibrium.apply(_forbid_second_derivative(image), point, solution.value, adjoint)
    return solution._replace(value=value)


class _Equilibrium(torch.autograd.Function):
    """Has the solver's value in the forward pass. In the backward pass it turns v into u, and hands u to the image."""

    @staticmethod
    def forward(ctx: Any, image: Tensor, point: Tensor, value: Tensor, adjoint: Callable[..., Tensor]) -> Tensor:
        """Returns a copy of `value`, and keeps the recorded iteration.

        `image` is F(`point`) with its graph, and `value` is the solver's result without one. `adjoint` takes v, the
        image and the point, and returns u.
        """
        ctx.save_for_backward(image, point)
        ctx.adjoint = adjoint
        return value.clone()

    @staticmethod
    def backward(ctx: Any, v: Tensor) -> tuple[Tensor | None, ...]:
        """Returns u as the gradient of the image. Autograd then computes uᵀ ∂F/∂θ."""
        # On a GPU the backward pass has its own thread, which does not see the compiler settings of the forward pass.
        with torch.no_grad(), compiler_settings():
            u = ctx.adjoint(v, *ctx.saved_tensors)
        if v.requires_grad:
            # This keeps u in the graph of a second derivative, which `_forbid_second_derivative` can then refuse.
            u = _with_gradient_of(u.detach(), v)
        return u, None, None, None


def _adjoint(
    settings: GradientSettings, floor: float, report: _AdjointReport | None, v: Tensor, image: Tensor, point: Tensor
) -> Tensor:
    """Returns the adjoint u that the mode asks for. `image` is F(`point`), with its graph."""

    def times_transposed_jacobian(u: Tensor) -> Tensor:
        return torch.autograd.grad(image, point, u, retain_graph=True, materialize_grads=True)[0]

    if settings.mode == "neumann":
        return _neumann_adjoint(times_transposed_jacobian, v, settings.clip)
    if settings.mode == "implicit":
        assert report is not None
        return _implicit_adjoint(times_transposed_jacobian, v, settings, floor, report)
    return v


def _neumann_adjoint(times_transposed_jacobian: Map, v: Tensor, clip: float | None) -> Tensor:
    """Returns u = v + Jᵀv, with the second term limited to `clip` times the norm of the first in each row."""
    correction = times_transposed_jacobian(v)
    if clip is not None:
        limit = clip * v.norm(dim=(1, 2), keepdim=True)
        norm = correction.norm(dim=(1, 2), keepdim=True).clamp_min(_SMALLEST_NORM)
        correction = correction * (limit / norm).clamp_max(1)
    return v + correction


def _implicit_adjoint(
    times_transposed_jacobian: Map, v: Tensor, settings: GradientSettings, floor: float, report: _AdjointReport
) -> Tensor:
    """Solves u = v + Jᵀu, and writes to `report` how that went."""
    if settings.adjoint_solver is not None:
        u, iterations, converged = settings.adjoint_solver(times_transposed_jacobian, v)
        report.iterations.add_(iterations)
        report.converged.copy_(converged)
        return u

    # The equation is linear, so it can be solved at unit norm. That keeps a small or scaled loss clear of underflow.
    scale = v.norm(dim=(1, 2), keepdim=True).clamp_min(_SMALLEST_NORM)
    # The adjoint flows from later tokens to earlier ones, against the solver's order. So each row is solved as one
    # system, with a length of 1.
    unit_v = (v / scale).flatten(1)[:, None]

    def adjoint_map(u: Tensor) -> Tensor:
        return unit_v + times_transposed_jacobian(u.view_as(v)).reshape_as(u)

    solution = iterate(adjoint_map, unit_v, settings.adjoint, floor=floor)
    report.iterations.add_(solution.iterations.max())
    report.converged.copy_(solution.converged[:, 0])
    return solution.value.view_as(v) * scale


# ---------------------------------------------------------------------------------------------------------------------
# The gradient through the last iterations: truncated
# ---------------------------------------------------------------------------------------------------------------------


def _truncated_in_one_run(
    fn: Map, start: Tensor, settings: SolverSettings, gradient: GradientSettings, options: dict[str, Any]
) -> Solution:
    """Runs a solve of known length, and builds the graph of its last iterations as they run.

    The length is known because, with a tolerance of 0, every token takes `max_iter` iterations. With `credit_start`,
    the gradient that reaches the first of the last iterations is passed straight on to `start`.
    """

    def fn_crediting_start(point: Tensor) -> Tensor:
        return fn(_with_gradient_of(point, start))

    first_fn = fn_crediting_start if gradient.credit_start else fn
    recording_fn = _with_graph_from(settings.max_iter - gradient.truncated_steps, fn, first_fn)
    solution = iterate(recording_fn, start.detach(), settings, **options)
    point = solution.point
    if gradient.credit_start and gradient.truncated_steps == 1:
        point = _with_gradient_of(point, start)  # The last point was made before the graph began.
    return solution._replace(value=_forbid_second_derivative(solution.value), point=point)


def _truncated_by_replay(
    find_fixed_point: FindFixedPoint, start: Tensor, settings: SolverSettings, gradient: GradientSettings
) -> Solution:
    """Solves without a graph, and then runs each token's last iterations again with one.

    Every token goes back by its own iterations. Taking the last iterations of the batch would leave tokens that stopped
    sooner without a gradient, and would make one row's gradient depend on the other rows.
    """
    num_steps = gradient.truncated_steps
    with _no_graph():
        solution = find_fixed_point(start.detach(), settings, look_back=num_steps)
    if solution.earlier_point is None:  # With no steps, the whole solve counts as the identity.
        return solution._replace(value=_with_gradient_of(solution.value, _forbid_second_derivative(start)))

    # `earlier_point` is where each token's last `num_steps` iterations began. For a token that took no more than those,
    # it is the start itself, which then gets the gradient.
    reaches_start = (solution.iterations <= num_steps)[..., None] | gradient.credit_start
    replay_start = _with_gradient_of(solution.earlier_point, start * reaches_start)
    replay = find_fixed_point(replay_start, replace(settings, max_iter=num_steps))
    value = _with_gradient_of(solution.value, _forbid_second_derivative(replay.value))
    return solution._replace(value=value, last_iteration=(replay.point, replay.value), earlier_point=None)


# ---------------------------------------------------------------------------------------------------------------------
# Tools for shaping the autograd graph
# ---------------------------------------------------------------------------------------------------------------------


@contextmanager
def _no_graph() -> Iterator[None]:
    """Acts as `torch.no_grad()`, and is safe to follow with an iteration that needs a graph."""
    with torch.no_grad():
        yield
    # Autocast would otherwise reuse the weights that it has cast without a graph.
    torch.clear_autocast_cache()


def _with_graph_from(first_call: int, fn: Map, first_fn: Map) -> Map:
    """Wraps `fn` to build a graph only from its call `first_call` on, counted from 0. That call runs `first_fn`.

    The solver calls its map once in each iteration, so this gives a graph to just the last iterations of a solve.
    """
    calls = count()

    def wrapped(point: Tensor) -> Tensor:
        call = next(calls)
        if call == first_call:
            torch.clear_autocast_cache()  # It holds weights that were cast without a graph.
        with torch.set_grad_enabled(call >= first_call):
            return first_fn(point) if call == first_call else fn(point)

    return wrapped


def _with_gradient_of(value: Tensor, source: Tensor) -> Tensor:
    """Returns a tensor that equals `value`, and passes its gradient on to `source`."""
    return value + (source - source.detach())


def _forbid_second_derivative(value: Tensor) -> Tensor:
    """Returns `value`, such that differentiating its gradient raises.

    A gradient that skips iterations does not know how it depends on them, so its own derivative would be wrong.
    """
    if not value.requires_grad:
        return value
    # This is 0, but all that `value` depends on lies behind it. So a second backward pass cannot miss the hook below.
    zero = value[:0].sum()

    def refuse(_gradient: Tensor) -> None:
        raise RuntimeError("A second derivative through this solve would be wrong. Use gradient='unrolled'.")

    def guard(gradient: Tensor | None) -> Tensor | None:
        if gradient is not None and torch.is_grad_enabled():  # The backward pass runs with `create_graph=True`.
            gradient = gradient + zero
            gradient.register_hook(refuse)
        return gradient

    guarded = value.view_as(value)
    guarded.register_hook(guard)
    return guarded


# ---------------------------------------------------------------------------------------------------------------------
# Penalties and dropout
# ---------------------------------------------------------------------------------------------------------------------


def jacobian_penalty(fn: Map, point: Tensor, is_token: Tensor | None = None) -> Tensor:
    """Estimates the size of the map's Jacobian, as a loss that pushes the map towards a contraction.

    Args:
        fn: The map F.
        point: (batch, length, width). The point at which the Jacobian J is taken.
        is_token: (batch or 1, length). It is False at padding, which is left out.

    Returns:
        (batch, length). Its mean is Hutchinson's estimate of the squared Frobenius norm of J, per element of the point.
    """
    point = point.detach().requires_grad_()
    with sdpa_kernel(SDPBackend.MATH):  # The fused attention kernels have no second derivative.
        image = fn(point)
    direction = torch.randn_like(image)
    if is_token is not None:
        direction = direction * is_token[..., None]
    (product,) = torch.autograd.grad(image, point, direction, create_graph=True)
    return product.square().mean(-1)


def residual_penalty(solution: Solution) -> Tensor:
    """Computes the squared residual of each token's last iteration, as a loss that makes the result a fixed point.

    Args:
        solution: The result of `solve`.

    Returns:
        (batch, length). ‖F(y) - y‖² / ‖y‖², with its graph.
    """
    point, image = solution.last_iteration or (solution.point, solution.value)
    point_size = point.square().sum(-1)
    image_size = image.square().sum(-1)
    step_size = (image - point).square().sum(-1)
    # From a start at zero the ratio would be infinite, so the image's size stands in there.
    return step_size / torch.where(point_size > 0, point_size, image_size).clamp_min(1e-24)


class DropoutState:
    """Makes every call of a function start from the same state of the random generators.

    A map with dropout in it has a fixed point only if every iteration draws the same masks. This works for any random
    draw, whichever module makes it.

    Args:
        devices: The devices on which the function may draw. The CPU is always included.

    Attributes:
        was_used: Whether the first call drew any random number. If it did not, later calls restore nothing.
    """

    def __init__(self, devices: set[torch.device]) -> None:
        self.was_used = False
        self._accelerators = sorted(devices - {torch.device("cpu"), torch.device("meta")}, key=str)
        self._first_states: list[Tensor] = []

    def __call__(self, function: Callable[..., Any], *args: Any, **kwargs: Any) -> Any:
        """Returns `function(*args, **kwargs)`, with the same random draws as in the first call."""
        if self._first_states:
            if self.was_used:
                self._restore_first_states()
            return function(*args, **kwargs)

        self._first_states = self._current_states()
        result = function(*args, **kwargs)
        before = [state.tolist() for state in self._first_states]
        after = [state.tolist() for state in self._current_states()]
        self.was_used = before != after
        return result

    def _current_states(self) -> list[Tensor]:
        """Returns the state of the CPU's generator, and then that of each accelerator's."""
        states = [torch.get_rng_state()]
        for device in self._accelerators:
            states.append(torch.get_device_module(device).get_rng_state(device))
        return states

    def _restore_first_states(self) -> None:
        """Sets every generator back to where the first call found it."""
        cpu_state, *accelerator_states = self._first_states
        torch.set_rng_state(cpu_state)
        for device, state in zip(self._accelerators, accelerator_states, strict=True):
            torch.get_device_module(device).set_rng_state(state, device)
