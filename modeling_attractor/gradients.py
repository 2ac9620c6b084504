"""Gradients through a fixed point. The mode changes the backward pass only, never the value.

With v = ∂L/∂y* and J = ∂F/∂y, the gradient is uᵀ ∂F/∂θ, where u is

    one_step    v
    neumann     v + Jᵀv
    implicit    the solution of u = v + Jᵀu

`phantom` instead differentiates a few damped steps taken from y*, and `unrolled` the whole solve.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor
from torch.autograd.function import once_differentiable
from torch.nn.attention import SDPBackend, sdpa_kernel

from .solver import Map, Running, Solution, SolverSettings, solve

GRADIENTS = ("one_step", "neumann", "phantom", "implicit", "unrolled")


@dataclass(frozen=True)
class GradientSettings:
    mode: str = "neumann"
    adjoint: SolverSettings = field(default_factory=SolverSettings)  # implicit
    clip: float | None = None  # neumann: ‖Jᵀv‖ ≤ clip · ‖v‖ in each row
    phantom_steps: int = 3
    phantom_damping: float = 0.5

    def __post_init__(self) -> None:
        if self.mode not in GRADIENTS:
            raise ValueError(f"Unknown gradient {self.mode!r}. Choose from {', '.join(GRADIENTS)}.")
        if self.clip is not None and not self.clip > 0:
            raise ValueError(f"neumann_clip must be above 0, or None for no clip, but is {self.clip!r}.")
        if self.phantom_steps < 1:
            raise ValueError(f"phantom_steps must be 1 or more, but is {self.phantom_steps!r}.")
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
) -> Solution:
    """`solve`, with a value that can be differentiated in whatever `fn` closes over.

    If `fn` remembers anything between passes, `pure_fn` is the same map without that memory. Otherwise it is None.
    """
    if gradient.mode == "unrolled" or solver.max_iter == 0 or not torch.is_grad_enabled():
        return solve(fn, start, solver, real=real, floor=floor, trace=trace)

    apply = pure_fn or (lambda point: fn(point, None))
    recorded: list[tuple[Tensor, Tensor]] = []
    passes = 0

    @torch.enable_grad()
    def record(point: Tensor) -> Tensor:
        # Autocast would otherwise reuse the weights that it cast for the solver, which have no graph.
        torch.clear_autocast_cache()
        point = point.detach().requires_grad_(gradient.mode in ("neumann", "implicit"))
        recorded.append((point, apply(point)))
        return recorded[0][1].detach()

    def record_last_pass(point: Tensor, running: Running | None) -> Tensor:
        nonlocal passes
        passes += 1
        # Without a tolerance the last pass is known beforehand, and need not be run twice.
        is_last = pure_fn is None and solver.tol == 0 and passes == solver.max_iter
        return record(point) if is_last else fn(point, running)

    with torch.no_grad():
        solution = solve(record_last_pass, start.detach(), solver, real=real, floor=floor, trace=trace)
    if not recorded:
        record(solution.point)
    point, image = recorded.pop()

    if gradient.mode == "phantom":
        image = torch.lerp(point, image, gradient.phantom_damping)
        for _ in range(gradient.phantom_steps - 1):
            image = torch.lerp(image, apply(image), gradient.phantom_damping)
    count = point.new_zeros((), dtype=torch.long) if gradient.mode == "implicit" else None
    value = _Equilibrium.apply(image, point, solution.value, gradient, floor, count)
    return solution._replace(value=value, adjoint_iterations=count)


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
        count: Tensor | None,
    ) -> Tensor:
        ctx.save_for_backward(image, point)
        ctx.settings, ctx.floor, ctx.count = settings, floor, count
        return value.clone()

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, v: Tensor) -> tuple[Tensor | None, ...]:
        image, point = ctx.saved_tensors

        def transposed_jacobian(u: Tensor) -> Tensor:
            if ctx.count is not None:
                ctx.count += 1
            return torch.autograd.grad(image, point, u, retain_graph=True, materialize_grads=True)[0]

        return _adjoint(v, transposed_jacobian, ctx.settings, ctx.floor), None, None, None, None, None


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
