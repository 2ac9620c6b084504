"""Finds y = F(y), and gives it a gradient. Every model's solve, and `fixed_point`, comes through here.

States are (batch, length, width), and each position has its own residual. Nothing that it does depends on a later
position or on another row, so a causal map gives a causal solve. A row that is one system is one position.

With v = ∂L/∂y* and J = ∂F/∂y, the gradient is uᵀ ∂F/∂θ, where u is

    one_step    v
    neumann     v + Jᵀv
    implicit    the solution of u = v + Jᵀu

`phantom` instead differentiates a few damped steps taken from y*, `truncated` the solve's last passes, and `unrolled`
the whole solve. The mode changes the backward pass only, never the value.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from contextvars import copy_context
from dataclasses import replace
from functools import partial
from itertools import count
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn.attention import SDPBackend, sdpa_kernel

from .solver_rules import Solver
from .solver_settings import GradientSettings, SolverSettings
from .solver_stopping import Stopping, relative_size, roughness

Map = Callable[[Tensor], Tensor]


class Solution(NamedTuple):
    value: Tensor  # (batch, length, width): each token's last F(y)
    point: Tensor  # the y that gave it
    iterations: Tensor  # (batch, length): applications of F
    residual: Tensor  # ‖F(y) - y‖ / ‖y‖; infinite if F was never applied
    converged: Tensor  # within the tolerance, or as close as rounding allows, and no earlier token is still moving
    at_floor: Tensor  # stopped by rounding, short of the tolerance
    iterates: Tensor | None = None  # (passes + 1, batch, length, width): the start, then `value` after each pass
    iterate_residuals: Tensor | None = None  # (passes, batch, length): `residual` after each pass
    adjoint_iterations: Tensor | None = None  # (): with an implicit gradient, 0 until the backward pass fills it in
    adjoint_converged: Tensor | None = None  # (batch,): likewise False until then
    earlier_point: Tensor | None = None  # with `look_back`: the y that each token's last so many passes began from
    last_pass: tuple[Tensor, Tensor] | None = None  # y and F(y) with their graph, where `point` and `value` have none
    jacobian_penalty: Tensor | None = None  # (batch, length), if the caller added it


Search = Callable[..., Solution]
compiler_settings: Any = nullcontext  # the installed package sets this to what uses torch's private switches


def for_an_adjoint() -> Any:
    """Whatever is compiled within this, such as flex attention, can be differentiated several times over."""
    return compiler_settings() if torch.is_grad_enabled() and not torch.compiler.is_compiling() else nullcontext()


def iterate(
    fn: Map,
    start: Tensor,
    settings: SolverSettings,
    *,
    real: Tensor | None = None,
    starts: Tensor | None = None,
    floor: float = 0.0,
    probe: bool = False,
    trace: bool = False,
    look_back: int = 0,
    measure: Callable[[Tensor, Tensor], Tensor] = relative_size,
    metric: Callable[[Tensor, Tensor], Tensor] | None = None,
) -> Solution:
    """The loop. Failure is reported in `converged`, never raised.

    `real` (batch, length) is False at padding, which is left as it is. In a packed row, `starts` gives each token the
    index of its document's first. `floor` comes from `rounding_floor`; with `probe`, a solve that is stuck above it
    may call `fn` twice more to measure its noise. `measure(step, point)` is the residual that stops a token.
    `metric(point, image)` gives each element its weight in a `Solver`'s inner products.
    """
    point = value = start.to(torch.promote_types(start.dtype, torch.float32))
    real = None if real is None else real.expand(point.shape[:2])
    rule, stopping = settings.new_rule(starts), Stopping(settings, real, starts, floor)
    iterates = [value]
    residuals: list[Tensor] = []
    recent = [point] * look_back  # a ring: pass n began from entry (n - 1) % look_back

    def if_running(new: Tensor, old: Tensor) -> Tensor:
        return new if stopping.running is None else torch.where(stopping.running[..., None], new, old)

    if not settings.max_iter:
        residual = torch.full_like(point[..., 0], torch.inf)
        residual = residual if real is None else residual.where(real, 0)
    for passes in range(1, settings.max_iter + 1):
        value = if_running(fn(point).to(point.dtype), value)
        step = value - point
        if settings.tol > 0 or trace or passes == settings.max_iter:
            residual = measure(step, point)
        if trace:
            iterates, residuals = [*iterates, value], [*residuals, residual]
        if look_back:
            recent[(passes - 1) % look_back] = if_running(point, recent[(passes - 1) % look_back])
        if settings.tol > 0:
            stopping.update(residual, partial(roughness, fn, point, value) if probe else None)
        if stopping.done or passes == settings.max_iter:
            break
        if metric is not None and isinstance(rule, Solver):
            rule.metric = metric(point, value)
        if getattr(proposed := rule(point, value, step), "shape", None) != point.shape:
            raise ValueError(f"A solver must return the next point, a tensor of the shape {tuple(point.shape)}.")
        point = if_running(proposed, point)

    iterations, converged, at_floor = stopping.outcome(residual)
    solution = Solution(value, point, iterations, residual, converged, at_floor)
    if look_back:
        turns = ((iterations - look_back).clamp_min(0) % look_back)[None, ..., None]
        solution = solution._replace(earlier_point=torch.stack(recent).take_along_dim(turns, dim=0)[0])
    if trace:
        traced = torch.stack([residual, *residuals])[1:]  # which can be none
        solution = solution._replace(iterates=torch.stack(iterates).detach(), iterate_residuals=traced)
    return solution


def solve(
    fn: Map,
    start: Tensor,
    settings: SolverSettings,
    gradient: GradientSettings,
    search: Search | None = None,
    **options: Any,
) -> Solution:
    """`iterate` with these `options`, and a value that can be differentiated in whatever `fn` uses.

    A caller that finds the point in its own way, such as block by block, gives that as `search(start, settings)`.
    """
    # Without a tolerance the last passes are known beforehand. They get their graph at once, and need not run twice.
    known = search is None and settings.tol == 0
    foreseen = (lambda fn: iterate(fn, start.detach(), settings, **options)) if known else None
    search = partial(iterate, fn, **options) if search is None else search
    steps = {"truncated": gradient.truncated_steps, "unrolled": settings.max_iter}.get(gradient.mode, 0)
    if steps >= settings.max_iter or not torch.is_grad_enabled():
        return search(start, settings)  # autograd follows every pass, or none
    if gradient.mode == "truncated":
        return _through_last_passes(fn, start, settings, gradient, search, foreseen)

    # The other modes need only the equilibrium, and one pass from it with a graph.
    recorded: list[Tensor] = []

    def record(point: Tensor) -> Tensor:
        point = point.detach().requires_grad_(gradient.mode in ("neumann", "implicit"))
        recorded[:] = point, fn(point)
        return recorded[1]

    with for_an_adjoint():
        with _no_graph():
            last = settings.max_iter - 1
            solution = foreseen(_graph_from(last, fn, record)) if foreseen else search(start.detach(), settings)
        if not foreseen:  # where a row has overflowed, even a gradient of 0 would come back to the weights as NaN
            record(torch.where(solution.residual.isfinite()[..., None], solution.point, start))
        return _through_equilibrium(fn, solution, recorded[0], recorded[1], gradient, options.get("floor", 0.0))


def _through_equilibrium(
    fn: Map, solution: Solution, point: Tensor, image: Tensor, gradient: GradientSettings, floor: float
) -> Solution:
    last_pass = point.detach(), image
    if gradient.mode == "phantom":
        image = torch.lerp(point, image, gradient.phantom_damping)
        for _ in range(gradient.phantom_steps - 1):
            image = torch.lerp(image, fn(image), gradient.phantom_damping)
    if gradient.mode == "implicit":
        passes, converged = point.new_zeros((), dtype=torch.long), point.new_zeros(len(point), dtype=torch.bool)
        solution = solution._replace(adjoint_iterations=passes, adjoint_converged=converged)
    adjoint = partial(_adjoint, gradient, floor, (solution.adjoint_iterations, solution.adjoint_converged))
    value = _Equilibrium.apply(_first_order_only(image), point, solution.value, adjoint)
    return solution._replace(value=value, last_pass=last_pass)


def _through_last_passes(
    fn: Map,
    start: Tensor,
    settings: SolverSettings,
    gradient: GradientSettings,
    search: Search,
    foreseen: Search | None,
) -> Solution:
    steps, credit = gradient.truncated_steps, gradient.credit_start
    if foreseen and steps:
        first_pass = (lambda point: fn(_with_gradient_of(point, start))) if credit else fn
        solution = foreseen(_graph_from(settings.max_iter - steps, fn, first_pass))
        point = _with_gradient_of(solution.point, start) if credit and steps == 1 else solution.point
        return solution._replace(value=_first_order_only(solution.value), point=point)
    with _no_graph():
        solution = search(start.detach(), settings, look_back=steps)
    if solution.earlier_point is None:  # no steps
        return solution._replace(value=_with_gradient_of(solution.value, _first_order_only(start)))
    # Every token goes back by its own passes. The batch's last ones would leave those that stopped sooner with no
    # gradient, and make a row's gradient depend on its neighbours.
    first = _with_gradient_of(solution.earlier_point, start * ((solution.iterations <= steps)[..., None] | credit))
    replay = search(first, replace(settings, max_iter=steps))
    value = _with_gradient_of(solution.value, _first_order_only(replay.value))
    return solution._replace(value=value, last_pass=(replay.point, replay.value), earlier_point=None)


@contextmanager
def _no_graph() -> Iterator[None]:
    with torch.no_grad():
        yield
    torch.clear_autocast_cache()  # it would hand weights that it cast without a graph to a pass that needs one


def _graph_from(first: int, fn: Map, first_pass: Map) -> Map:
    """`fn`, with a graph from its call number `first` on. `first_pass` stands in for that call."""
    calls = count()

    def apply(point: Tensor) -> Tensor:
        if (call := next(calls)) == first:
            torch.clear_autocast_cache()
        with torch.set_grad_enabled(call >= first):
            return (first_pass if call == first else fn)(point)

    return apply


def _with_gradient_of(value: Tensor, source: Tensor) -> Tensor:
    return value + (source - source.detach())


def _first_order_only(value: Tensor) -> Tensor:
    """A gradient that skips passes does not know how it moves with them, so its own derivative would be wrong."""

    def refuse(_: Tensor) -> None:
        raise RuntimeError("A second derivative through this solve would be wrong. Use gradient='unrolled'.")

    def mark(grad: Tensor | None) -> Tensor | None:
        if grad is not None and torch.is_grad_enabled():
            (grad := grad + link).register_hook(refuse)
        return grad

    if value.requires_grad:
        # 0, but autograd finds all that `value` depends on behind it, and so cannot pass it by.
        link, value = value[:0].sum(), value.view_as(value)
        value.register_hook(mark)
    return value


class _Equilibrium(torch.autograd.Function):
    """The method itself, and no trick for speed: it has the solver's value, and sends u back through F(point)."""

    @staticmethod
    def forward(ctx: Any, image: Tensor, point: Tensor, value: Tensor, adjoint: Callable[..., Tensor]) -> Tensor:
        ctx.save_for_backward(image, point)
        # On a GPU the backward pass has its own thread, which would not see the compiler's settings of this one.
        ctx.adjoint = partial(copy_context().run, adjoint)
        return value.clone()

    @staticmethod
    def backward(ctx: Any, v: Tensor) -> tuple[Tensor | None, ...]:
        with torch.no_grad():
            u = ctx.adjoint(v, *ctx.saved_tensors)
        return _with_gradient_of(u.detach(), v) if v.requires_grad else u, None, None, None


def _adjoint(
    settings: GradientSettings, floor: float, report: tuple[Any, Any], v: Tensor, image: Tensor, point: Tensor
) -> Tensor:
    def transposed_jacobian(u: Tensor) -> Tensor:
        return torch.autograd.grad(image, point, u, retain_graph=True, materialize_grads=True)[0]

    if settings.mode == "neumann":
        correction = transposed_jacobian(v)
        if settings.clip is not None:
            limit = settings.clip * v.norm(dim=(1, 2), keepdim=True)
            correction = correction * (limit / correction.norm(dim=(1, 2), keepdim=True).clamp_min(1e-30)).clamp_max(1)
        return v + correction
    if settings.mode == "implicit" and settings.adjoint_solver is not None:
        u, iterations, converged = settings.adjoint_solver(transposed_jacobian, v)
        report[0].add_(iterations)
        report[1].copy_(converged)
        return u
    if settings.mode == "implicit":
        # The adjoint flows from later tokens to earlier ones, so each row is one system. It is linear: solving at
        # unit norm keeps a small or scaled loss clear of underflow.
        scale = v.norm(dim=(1, 2), keepdim=True).clamp_min(1e-30)
        rows = (v / scale).flatten(1)[:, None]

        def adjoint_map(u: Tensor) -> Tensor:
            return rows + transposed_jacobian(u.view_as(v)).reshape_as(u)

        found = iterate(adjoint_map, rows, settings.adjoint, floor=floor)
        report[0].add_(found.iterations.max())
        report[1].copy_(found.converged[:, 0])
        return found.value.view_as(v) * scale
    return v


def jacobian_penalty(fn: Map, point: Tensor, real: Tensor | None = None) -> Tensor:
    """(batch, length). Its mean is Hutchinson's estimate of ‖J‖² (Frobenius) per element of the state."""
    point = point.detach().requires_grad_()
    with sdpa_kernel(SDPBackend.MATH):  # the fused attention kernels have no second derivative
        image = fn(point)
    probe = torch.randn_like(image) if real is None else torch.randn_like(image) * real[..., None]
    return torch.autograd.grad(image, point, probe, create_graph=True)[0].square().mean(-1)


def residual_penalty(solution: Solution) -> Tensor:
    """(batch, length): ‖F(y) - y‖² / ‖y‖² in each token's last pass, with a graph."""
    point, image = solution.last_pass or (solution.point, solution.value)
    point_size, image_size = point.square().sum(-1), image.square().sum(-1)
    # From a start at zero the ratio would be infinite.
    return (image - point).square().sum(-1) / torch.where(point_size > 0, point_size, image_size).clamp_min(1e-24)
