"""Gradients through a fixed point. The mode changes the backward pass only, never the value.

With v = ∂L/∂y* and J = ∂F/∂y, the gradient is uᵀ ∂F/∂θ, where u is

    one_step    v
    neumann     v + Jᵀv
    implicit    the solution of u = v + Jᵀu

`phantom` instead differentiates a few damped steps taken from y*, `truncated` the solve's last passes, and `unrolled`
the whole solve.
"""

from collections.abc import Callable
from contextvars import copy_context
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import count
from typing import Any

import torch
from torch import Tensor
from torch.autograd.function import once_differentiable
from torch.nn.attention import SDPBackend, sdpa_kernel

from .solver import Map, Running, Solution, SolverSettings, solve

GRADIENTS = ("one_step", "neumann", "phantom", "implicit", "truncated", "unrolled")


@dataclass(frozen=True)
class GradientSettings:
    mode: str = "neumann"
    adjoint: SolverSettings = field(default_factory=SolverSettings)  # implicit
    clip: float | None = None  # neumann: ‖Jᵀv‖ ≤ clip · ‖v‖ in each row
    phantom_steps: int = 3
    phantom_damping: float = 0.5
    truncated_steps: int = 4
    credit_start: bool = False  # truncated: the passes that are not differentiated count as the identity

    def __post_init__(self) -> None:
        if self.mode not in GRADIENTS:
            raise ValueError(f"Unknown gradient {self.mode!r}. Choose from {', '.join(GRADIENTS)}.")
        if self.clip is not None and not self.clip > 0:
            raise ValueError(f"neumann_clip must be above 0, or None for no clip, but is {self.clip!r}.")
        for name in ("phantom_steps", "truncated_steps"):
            if getattr(self, name) < 1:
                raise ValueError(f"{name} must be 1 or more, but is {getattr(self, name)!r}.")
        if not 0 < self.phantom_damping <= 1:
            raise ValueError(f"phantom_damping must be above 0 and at most 1, but is {self.phantom_damping!r}.")


def solve_with_gradient(
    fn: Map,
    pure_fn: Callable[[Tensor], Tensor] | None,
    start: Tensor,
    solver: SolverSettings,
    gradient: GradientSettings,
    *,
    real: Tensor | None = None,
    floor: float = 0.0,
    trace: bool = False,
    starts: Tensor | None = None,
    probe: bool = False,
) -> Solution:
    """`solve`, with a value that can be differentiated in whatever `fn` closes over.

    If `fn` remembers anything between passes, `pure_fn` is the same map without that memory. Otherwise it is None.
    """
    run = partial(solve, real=real, floor=floor, starts=starts, probe=probe)
    if differentiates_all(solver, gradient):
        return run(fn, start, solver, trace=trace)
    apply = pure_fn or (lambda point: fn(point, None))
    # Without a tolerance the last passes are known beforehand, and need not be run twice.
    foreseen = pure_fn is None and solver.tol == 0

    if gradient.mode == "truncated":
        if foreseen:
            return run(_last_passes_only(fn, start, solver, gradient), start.detach(), solver, trace=trace)
        with torch.no_grad():
            solution = run(fn, start.detach(), solver, trace=trace, look_back=gradient.truncated_steps)
        return with_replayed_gradient(solution, partial(run, lambda point, _: apply(point)), start, solver, gradient)

    recorded: list[tuple[Tensor, Tensor]] = []
    passes = count(1)

    def record_last_pass(point: Tensor, running: Running | None) -> Tensor:
        if not foreseen or next(passes) < solver.max_iter:
            return fn(point, running)
        recorded.append(_record(apply, point, gradient))
        return recorded[0][1].detach()

    with torch.no_grad():
        solution = run(record_last_pass, start.detach(), solver, trace=trace)
    return with_equilibrium_gradient(solution, apply, gradient, floor, *recorded)


def differentiates_all(solver: SolverSettings, gradient: GradientSettings) -> bool:
    """Whether a plain solve gives the gradient that is wanted, if any is."""
    covered = gradient.mode == "truncated" and gradient.truncated_steps >= solver.max_iter
    return gradient.mode == "unrolled" or covered or solver.max_iter == 0 or not torch.is_grad_enabled()


def _last_passes_only(fn: Map, start: Tensor, solver: SolverSettings, gradient: GradientSettings) -> Map:
    left = count(solver.max_iter, -1)

    def truncated(point: Tensor, running: Running | None) -> Tensor:
        remaining = next(left)
        if remaining == gradient.truncated_steps:
            torch.clear_autocast_cache()  # it holds weights that were cast without a graph
            point = _with_gradient_of(point, start) if gradient.credit_start else point
        with torch.set_grad_enabled(remaining <= gradient.truncated_steps):
            return fn(point, running)

    return truncated


def with_replayed_gradient(
    solution: Solution,
    solve_again: Callable[[Tensor, SolverSettings], Solution],
    start: Tensor,
    solver: SolverSettings,
    gradient: GradientSettings,
) -> Solution:
    """`truncated`, for a solve that is over: every token goes back by `truncated_steps` of its own passes.

    Tokens stop at different times. The batch's last passes would leave those that stopped sooner with no gradient, and
    make a row's gradient depend on its neighbours.
    """
    assert solution.earlier_point is not None
    from_start = (solution.iterations <= gradient.truncated_steps)[..., None] | gradient.credit_start
    first = _with_gradient_of(solution.earlier_point, start * from_start)
    torch.clear_autocast_cache()
    replay = solve_again(first, replace(solver, max_iter=gradient.truncated_steps))
    value = _with_gradient_of(solution.value, replay.value)
    return solution._replace(value=value, last_pass=(replay.point, replay.value), earlier_point=None)


def with_equilibrium_gradient(
    solution: Solution,
    apply: Callable[[Tensor], Tensor],
    gradient: GradientSettings,
    floor: float,
    last_pass: tuple[Tensor, Tensor] | None = None,
) -> Solution:
    """The modes that need only the equilibrium, however it was found. `last_pass` saves applying the map there."""
    point, image = last_pass = last_pass or _record(apply, solution.point, gradient)
    if gradient.mode == "phantom":
        image = torch.lerp(point, image, gradient.phantom_damping)
        for _ in range(gradient.phantom_steps - 1):
            image = torch.lerp(image, apply(image), gradient.phantom_damping)
    passes = point.new_zeros((), dtype=torch.long) if gradient.mode == "implicit" else None
    value = _Equilibrium.apply(image, point, solution.value, gradient, floor, passes)
    return solution._replace(value=value, adjoint_iterations=passes, last_pass=(point.detach(), last_pass[1]))


@torch.enable_grad()
def _record(apply: Callable[[Tensor], Tensor], point: Tensor, gradient: GradientSettings) -> tuple[Tensor, Tensor]:
    # Autocast would otherwise reuse the weights that it cast for the solver, which have no graph.
    torch.clear_autocast_cache()
    point = point.detach().requires_grad_(gradient.mode in ("neumann", "implicit"))
    return point, apply(point)


def _with_gradient_of(value: Tensor, source: Tensor) -> Tensor:
    return value + (source - source.detach())


class _Equilibrium(torch.autograd.Function):
    """Has the solver's value, and sends u back through `image = F(point)`."""

    @staticmethod
    def forward(
        ctx: Any,
        image: Tensor,
        point: Tensor,
        value: Tensor,
        settings: GradientSettings,
        floor: float,
        passes: Tensor | None,
    ) -> Tensor:
        ctx.save_for_backward(image, point)
        ctx.settings, ctx.floor, ctx.passes = settings, floor, passes
        # On a GPU the backward pass has its own thread, which would not see the compiler's settings of this one.
        ctx.variables = copy_context()
        return value.clone()

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, v: Tensor) -> tuple[Tensor | None, ...]:
        image, point = ctx.saved_tensors

        def transposed_jacobian(u: Tensor) -> Tensor:
            if ctx.passes is not None:
                ctx.passes += 1
            return torch.autograd.grad(image, point, u, retain_graph=True, materialize_grads=True)[0]

        u = ctx.variables.run(_adjoint, v, transposed_jacobian, ctx.settings, ctx.floor)
        return u, None, None, None, None, None


def _adjoint(
    v: Tensor, transposed_jacobian: Callable[[Tensor], Tensor], settings: GradientSettings, floor: float
) -> Tensor:
    if settings.mode == "neumann":
        correction = transposed_jacobian(v)
        if settings.clip is not None:
            limit = settings.clip * v.norm(dim=(1, 2), keepdim=True)
            correction = correction * (limit / correction.norm(dim=(1, 2), keepdim=True).clamp_min(1e-30)).clamp_max(1)
        return v + correction
    if settings.mode == "implicit":
        # The adjoint flows from later tokens to earlier ones, so each row is one system. It is linear: solving at
        # unit norm keeps a small or scaled loss clear of underflow.
        scale = v.norm(dim=(1, 2), keepdim=True).clamp_min(1e-30)
        rows = (v / scale).reshape(len(v), 1, -1)

        def adjoint_map(u: Tensor, _: Running | None) -> Tensor:
            return rows + transposed_jacobian(u.view_as(v)).reshape_as(u)

        return solve(adjoint_map, rows, settings.adjoint, floor=floor).value.view_as(v) * scale
    return v


def jacobian_penalty(fn: Callable[[Tensor], Tensor], point: Tensor, real: Tensor | None = None) -> Tensor:
    """(batch, length). Its mean is Hutchinson's estimate of ‖J‖² (Frobenius) per element of the state."""
    point = point.detach().requires_grad_()
    # The fused attention kernels have no second derivative.
    with sdpa_kernel(SDPBackend.MATH):
        image = fn(point)
    probe = torch.randn_like(image) if real is None else torch.randn_like(image) * real[..., None]
    return torch.autograd.grad(image, point, probe, create_graph=True)[0].square().mean(-1)


def residual_penalty(solution: Solution) -> Tensor:
    """(batch, length): ‖F(y) - y‖² / ‖y‖² in each token's last pass, with a graph."""
    point, image = solution.last_pass or (solution.point, solution.value)
    point_size, image_size = point.square().sum(-1), image.square().sum(-1)
    # From a start at zero the ratio would be infinite.
    return (image - point).square().sum(-1) / torch.where(point_size > 0, point_size, image_size).clamp_min(1e-24)
