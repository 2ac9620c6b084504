"""Makes a random map a function: with dropout in it, every pass of a solve must draw the same masks."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from contextvars import copy_context
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import count
from typing import Any

import torch
from torch import Tensor
from torch.nn.attention import SDPBackend, sdpa_kernel

from .private_apis import compiler_settings
from .solver import Map, Solution, SolverSettings, check_count, iterate

GRADIENTS = ("one_step", "neumann", "phantom", "implicit", "truncated", "unrolled")


@dataclass(frozen=True)
class GradientSettings:
    mode: str = "neumann"
    adjoint: SolverSettings = field(default_factory=SolverSettings)  # implicit
    clip: float | None = None  # neumann: ‖Jᵀv‖ ≤ clip · ‖v‖ in each row
    phantom_steps: int = 3
    phantom_damping: float = 0.5
    truncated_steps: int = 4
    credit_start: bool = False  # truncated: the passes that are not differentiated, even all, count as the identity
    # implicit: takes the product with Jᵀ and v, and returns u, its iterations and which rows converged.
    # Without one, the adjoint is iterated as `adjoint` says.
    adjoint_solver: Callable[..., tuple[Tensor, int, Tensor]] | None = None

    def __post_init__(self) -> None:
        if self.mode not in GRADIENTS:
            raise ValueError(f"Unknown gradient {self.mode!r}. Choose from {', '.join(GRADIENTS)}.")
        if self.clip is not None and not self.clip > 0:
            raise ValueError(f"neumann_clip must be above 0, or None for no clip, but is {self.clip!r}.")
        check_count("phantom_steps", self.phantom_steps, 1)
        check_count("truncated_steps", self.truncated_steps, 0 if self.credit_start else 1)
        if not 0 < self.phantom_damping <= 1:
            raise ValueError(f"phantom_damping must be above 0 and at most 1, but is {self.phantom_damping!r}.")


Search = Callable[..., Solution]


def for_an_adjoint() -> Any:
    """Whatever is compiled within this, such as flex attention, can be differentiated several times over."""
    return compiler_settings() if torch.is_grad_enabled() and not torch.compiler.is_compiling() else nullcontext()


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


class SameDraws:
    """Calls a function from one state of the generators, whatever in it draws from them."""

    def __init__(self, devices: set[torch.device]) -> None:
        self._devices = sorted(devices - {torch.device("cpu"), torch.device("meta")}, key=str)
        self._start: list[Tensor] = []
        self.drew = False  # whether the first call used them

    def _states(self) -> list[Tensor]:
        return [torch.get_rng_state(), *(torch.get_device_module(on).get_rng_state(on) for on in self._devices)]

    def __call__(self, function: Callable[..., Any], *arguments: Any, **named: Any) -> Any:
        if not self._start:
            self._start = self._states()
            result = function(*arguments, **named)
            self.drew = [state.tolist() for state in self._start] != [state.tolist() for state in self._states()]
            return result
        if self.drew:
            torch.set_rng_state(self._start[0])
            for device, state in zip(self._devices, self._start[1:], strict=True):
                torch.get_device_module(device).set_rng_state(state, device)
        return function(*arguments, **named)
