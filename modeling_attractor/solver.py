"""Where a solve looks next: plain iteration, Anderson's mixing, or Broyden's method.

States are (batch, length, width). Each rule fits a position to the positions up to it alone, and so is causal.

A solve's budget and its gradient, as checked values.

When a token stops: within the tolerance, or as near as the map's own noise allows, and after all before it.

Until those have stopped, its residual may be small by accident. The rule runs on the host, which has to learn anyway
whether to go on: a pass costs the device one read and no operator.

Finds y = F(y), and gives it a gradient. Every model's solve, and `fixed_point`, comes through here.

States are (batch, length, width), and each position has its own residual. Nothing that it does depends on a later
position or on another row, so a causal map gives a causal solve. A row that is one system is one position.

With v = ∂L/∂y* and J = ∂F/∂y, the gradient is uᵀ ∂F/∂θ, where u is

    one_step    v
    neumann     v + Jᵀv
    implicit    the solution of u = v + Jᵀu

`phantom` instead differentiates a few damped steps taken from y*, `truncated` the solve's last passes, and `unrolled`
the whole solve. The mode changes the backward pass only, never the value.
"""

from collections import deque
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from numbers import Integral, Real
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.linalg import vector_norm

from .extensions import Registry

_RIDGE = 1e-4
_WITHOUT_BATCHED_SOLVE = ("mps",)
_SMALL_STATE = 2**16
_BROYDEN_MEMORY = 32


def prefix_sum(values: Tensor, starts: Tensor | None) -> Tensor:
    """Of (batch, length, count), within documents. `starts` gives each token the index of its document's first."""
    length = values.shape[1]
    if starts is None:
        return values if length == 1 else values.cumsum(dim=1)
    # By doubling. Subtracting the sum at a document's start would let in the rounding, or the NaN, of the one before.
    earlier = (torch.arange(length, device=values.device) - starts)[..., None]
    for level in range((length - 1).bit_length()):
        values = values + torch.where(earlier >= 2**level, values.roll(2**level, dims=1), 0)
    return values


class Solver:
    """An update rule with a memory. One is made for each solve. This one is plain iteration."""

    # The weight of each element in `dot`. `fixed_point` sets it, so that the parts of a tuple state count alike.
    metric: Tensor | None = None

    def __init__(self, window: int = 5, beta: float = 1.0, starts: Tensor | None = None) -> None:
        self.window, self.beta, self._starts = window, beta, starts
        self.reset()

    def reset(self) -> None:
        """Sets up whatever the rule remembers."""

    def __call__(self, point: Tensor, image: Tensor, step: Tensor) -> Tensor:
        """The next y, from y, F(y) and F(y) - y. It must not write to them."""
        return image

    def dot(self, vectors: list[Tensor], other: Tensor) -> Tensor:
        """(batch, length, len(vectors)): inner products over each token and the earlier ones of its document."""
        if self.metric is not None:
            other = other * self.metric
        # Not a matrix product, which autocast would round to half precision.
        return prefix_sum(torch.stack([(vector * other).sum(-1) for vector in vectors], dim=-1), self._starts)


class Anderson(Solver):
    """Mixes the last `window` iterates with the weights that best cancel their residuals."""

    def reset(self) -> None:
        self._steps: deque[Tensor] = deque(maxlen=self.window)
        self._candidates: deque[Tensor] = deque(maxlen=self.window)

    def __call__(self, point: Tensor, image: Tensor, step: Tensor) -> Tensor:
        self._steps.append(step)
        self._candidates.append(image if self.beta == 1 else point.add(step, alpha=self.beta))
        if self.window == 1:  # damped iteration
            return self._candidates[0]
        # For a decoded token, all products at once cost less than the launches that it would take to keep the old.
        is_small = step.shape[1] == 1 and step.numel() <= _SMALL_STATE
        if not (kept := len(self._steps) - 1):
            self._gram = step if is_small else self.dot([step], step)[..., None]
            self._identity = torch.eye(self.window, dtype=step.dtype, device=step.device)
            self._ridge, self._ones = _RIDGE * self._identity, step.new_ones(*step.shape[:2], self.window, 1)
            return self._candidates[0]
        if is_small:
            steps = torch.stack(list(self._steps), dim=2)
            weighted = steps if self.metric is None else steps * self.metric.unsqueeze(2)
            self._gram = (weighted.unsqueeze(3) * steps.unsqueeze(2)).sum(-1)
        else:
            row = self.dot(list(self._steps), step)
            older = torch.cat([self._gram[..., -kept:, -kept:], row[..., :-1, None]], dim=-1)
            self._gram = torch.cat([older, row[..., None, :]], dim=-2)
        first, *others = self._weights().unsqueeze(-1).unbind(-2)
        mix = first * self._candidates[0]
        for index, weight in enumerate(others, 1):
            mix.addcmul_(weight, self._candidates[index])
        return mix

    def _weights(self) -> Tensor:
        """They sum to 1. Where the system is singular or not finite, they pick the plain step."""
        gram, size = self._gram, len(self._steps)

        def solved(gram: Tensor) -> Tensor:
            ridge = self._ridge[:size, :size]
            system = ridge + gram if isinstance(self, AbsoluteAnderson) else ridge.addcdiv(gram, gram[..., -1:, -1:])
            weights = _solve_small(system, self._ones.narrow(2, 0, size)).squeeze(-1)
            return weights / weights.sum(-1, keepdim=True)

        weights = solved(gram.detach() if gram.requires_grad else gram)
        failed = weights.sum(-1, keepdim=True).isnan()
        if gram.requires_grad:  # a failure would come back as NaN, even from the branch that is not taken
            failed = failed | (gram[..., -1, -1:] < torch.finfo(gram.dtype).tiny ** 0.5)
            weights = solved(torch.where(failed[..., None], self._identity[:size, :size], gram))
        return torch.where(failed, self._identity[size - 1, :size], weights)


class AbsoluteAnderson(Anderson):
    """The rule of the authors' puzzle code: a plain first step, and a ridge that does not shrink with the residual."""

    def __call__(self, point: Tensor, image: Tensor, step: Tensor) -> Tensor:
        is_first, mix = not self._steps, super().__call__(point, image, step)
        return image if is_first else mix


def _solve_small(system: Tensor, right: Tensor) -> Tensor:
    """For many small positive definite systems. A singular one gives values that are not finite, and no error."""
    if system.device.type not in _WITHOUT_BATCHED_SOLVE and not torch.compiler.is_exporting():
        return torch.linalg.solve_ex(system, right).result
    # MPS would solve them one at a time, and ONNX not at all. These need no pivoting.
    rows, numbers = torch.cat([system, right], dim=-1), torch.arange(system.shape[-1], device=system.device)[:, None]
    for index in range(system.shape[-1]):
        pivot_row = rows[..., index : index + 1, :] / rows[..., index : index + 1, index : index + 1]
        rows = torch.where(numbers == index, pivot_row, rows - rows[..., index : index + 1] * pivot_row)
    return rows[..., -1:]


class Broyden(Solver):
    """Broyden's good method. H ≈ (I - J)⁻¹ is kept as a product of factors I + u sᵀ: the usual sum of outer products
    needs Hᵀ, which would carry later tokens to earlier ones.
    """

    def reset(self) -> None:
        self._factors: list[tuple[Tensor, Tensor]] = []
        self._last: tuple[Tensor, Tensor] | None = None  # y, and the move that was proposed there

    def __call__(self, point: Tensor, image: Tensor, step: Tensor) -> Tensor:
        if len(self._factors) == _BROYDEN_MEMORY:
            self.reset()
        move = step
        for correction, moved in self._factors:
            move = move.addcmul(correction, self.dot([moved], move))
        if self._last is not None:
            # The new factor makes H map the fall in the residual to the move that caused it.
            moved, fall = point - self._last[0], self._last[1] - move
            size, slope, along = self.dot([moved, fall, move], moved).split(1, dim=-1)
            limits = torch.finfo(size.dtype)
            sound = (slope.abs() > limits.eps**0.5 * size) & (size > limits.tiny**0.5)
            correction = torch.where(sound, moved - fall, 0) / torch.where(sound, slope, 1)
            self._factors.append((correction, moved))
            move = move.addcmul(correction, along)
        self._last = point, move
        return point + move


_RULES = {"anderson": Anderson, "picard": Solver, "broyden": Broyden, "anderson_absolute": AbsoluteAnderson}
SOLVERS = Registry("solver", _RULES)

Rule = Callable[[Tensor, Tensor, Tensor], Tensor]
SolverChoice = str | Rule | type[Solver]


def check_count(name: str, count: int, least: int) -> None:
    if isinstance(count, bool) or not isinstance(count, Integral) or count < least:
        raise ValueError(f"{name} must be a whole number, {least} or more, but is {count!r}.")


@dataclass(frozen=True)
class SolverSettings:
    """`max_iter` counts applications of the map and wins over `min_iter`; `tol=0` runs exactly `max_iter`."""

    method: SolverChoice = "anderson"
    tol: float = 3e-4
    max_iter: int = 64
    min_iter: int = 0
    window: int = 5
    beta: float = 1.0
    prefix: str = field(default="solver_", compare=False)  # of the names that the user gave these by

    def __post_init__(self) -> None:
        self.new_rule(None)
        check_count(f"{self.prefix}max_iter", self.max_iter, 0)
        check_count(f"{self.prefix}min_iter", self.min_iter, 0)
        check_count("anderson_window", self.window, 1)
        if not isinstance(self.tol, Real) or not 0 <= self.tol < float("inf"):
            raise ValueError(f"{self.prefix}tol must be a finite number, 0 or more, but is {self.tol!r}.")
        if not 0 < self.beta <= 1:
            raise ValueError(f"anderson_beta must be above 0 and at most 1, but is {self.beta!r}.")

    def new_rule(self, starts: Tensor | None) -> Rule:
        rule = SOLVERS[self.method] if isinstance(self.method, str) else self.method
        if isinstance(rule, type) and issubclass(rule, Solver):
            return rule(self.window, self.beta, starts)
        if isinstance(rule, type | Solver) or not callable(rule):
            raise ValueError(f"A solver is a name, a function or a subclass of Solver itself, and not {rule!r}.")
        return rule


# Near the floor, a token stops once this many passes in a row fail to cut its best residual by a quarter.
_STALL_PASSES, _PROGRESS = 2, 0.75
# Quantization is noise that no dtype tells of. It is looked for at pass 8, 16, 24, 32, 48, 64, 96 and so on, if a token
# that waits for no other has a small residual which four passes have not halved. One look may miss it.
_FIRST_PROBE, _PROBE_SPAN, _MOST_NOISE, _LARGEST_NUDGE = 8, 4, 0.15, 3e-3


def relative_size(step: Tensor, point: Tensor) -> Tensor:
    return vector_norm(step.detach(), dim=-1) / vector_norm(point.detach(), dim=-1).clamp_min(1e-12)


def rounding_floor(dtype: torch.dtype, device: torch.device) -> float:
    """The relative residual below which a stall is put down to rounding, for a map with weights of `dtype`."""
    if dtype != torch.float64 and torch.is_autocast_enabled(device.type):
        dtype = torch.get_autocast_dtype(device.type)
    elif dtype == torch.float32 and device.type == "cuda" and torch.backends.cuda.matmul.fp32_precision == "tf32":
        dtype = torch.float16  # the same ten bits of mantissa
    # Half precision rounds only its results; wider types also gather error along each sum.
    return torch.finfo(dtype).eps * (2 if dtype.itemsize == 2 else 16)


def on_settled_past(converged: Tensor, residual: Tensor, starts: Tensor | None) -> Tensor:
    """`converged`, but not behind a token that is still moving. One that is not finite has stopped."""
    if converged.shape[1] == 1:
        return converged
    return converged & (prefix_sum((~converged & (residual < torch.inf)).long()[..., None], starts)[..., 0] == 0)


def roughness(fn: Callable[[Tensor], Tensor], point: Tensor, image: Tensor, running: Tensor) -> Tensor:
    """The relative sizes of a nudge, and of F's second difference over it. If F is smooth, the second is far less."""
    step = (image - point).detach()
    shrink = (_LARGEST_NUDGE / relative_size(step, point)).clamp_max(1)
    nudge = torch.where(running[..., None], step * shrink[..., None], 0)
    bend = fn(point + nudge).detach() + fn(point - nudge).detach() - 2 * image
    return torch.where(running, torch.stack([relative_size(nudge, point), relative_size(bend, point)]), 0)


def _on_host(tensor: Tensor) -> np.ndarray:
    try:
        return tensor.cpu().numpy()
    except RuntimeError:  # inside `torch.func`, a tensor has no memory to share
        return np.array(tensor.tolist())


def _is_probe_pass(count: int) -> bool:
    """Two series, each of which doubles."""
    times, rest = divmod(count, _FIRST_PROBE)
    return not rest and times // (times & -times) in (1, 3)


class Stopping:
    """Every array here is (batch, length). `running` is on the device, and None while no token is held."""

    def __init__(self, settings: SolverSettings, real: Tensor | None, starts: Tensor | None, floor: float) -> None:
        self._settings, self._real, self._starts = settings, real, starts
        self.running, self.done, self._floor = real, False, floor
        self._unread: list[Tensor] = []
        self._seen: list[np.ndarray] = []  # each pass's residuals
        self._compared = 0  # how many of those `_stalled` has been through

    def update(self, residual: Tensor, probe: Callable[[Tensor], Tensor] | None) -> None:
        """After each pass, if there is a tolerance. Nothing is read while it is too early for any token to stop."""
        settings, count = self._settings, len(self._seen) + len(self._unread) + 1
        if count < min(settings.min_iter, settings.max_iter):
            return self._unread.append(residual)
        if not self._seen:
            self._running, self._at_floor = np.ones(residual.shape, bool), np.zeros(residual.shape, bool)
            self._iterations, self._stalls, self._best = np.array(0), np.array(0), np.array(np.inf, np.float32)
            self._firsts = None if self._starts is None else _on_host(self._starts)
        self._seen.extend(_on_host(torch.stack([*self._unread, residual])) if self._unread else [_on_host(residual)])
        self._unread, latest, self.done = [], self._seen[-1], count == settings.max_iter
        # A decoded token is mostly far from stopping, and a plain number says so sooner than arrays do.
        if latest.size != 1 or not max(settings.tol, self._floor) < latest.item() < np.inf:
            self._stop(latest, residual.device)
        if probe is not None and not self.done and _is_probe_pass(count):
            leads = self._running & (self._so_far(self._running) == 1) & (latest >= self._floor)
            if (stuck := leads & (latest < _MOST_NOISE) & (latest > 0.5 * self._seen[-1 - _PROBE_SPAN])).any():
                running = torch.ones_like(residual, dtype=torch.bool) if self.running is None else self.running
                self._stalled()  # by the floor that held so far
                self._raise_floor(stuck, _on_host(probe(running)))

    def _stop(self, latest: np.ndarray, device: torch.device) -> None:
        self._iterations = np.where(self._running, len(self._seen), self._iterations)
        moving = self._running & (latest > self._settings.tol) & (latest < np.inf)
        stalled = moving & (latest < self._floor)
        if np.count_nonzero(stalled):
            stalled &= self._stalled()
        if np.count_nonzero(moving := moving ^ stalled) < moving.size:
            self._running = self._running & (self._so_far(moving) > 0)
            self._at_floor |= stalled & ~self._running
        self.done |= not (left := np.count_nonzero(self._running))
        if not self.done and left < moving.size:
            running = torch.from_numpy(self._running).to(device, non_blocking=True)
            self.running = running if self._real is None else running & self._real

    def _stalled(self) -> np.ndarray:
        for residual in self._seen[self._compared :]:
            self._stalls = np.where(residual < _PROGRESS * self._best, 0, self._stalls + 1)
            # A token that an earlier one has stirred up again is not held to its old best.
            self._best = np.where(residual < self._floor, np.minimum(self._best, residual), residual)
        self._compared = len(self._seen)
        return self._stalls >= _STALL_PASSES

    def _so_far(self, values: np.ndarray) -> np.ndarray:
        """Sums over each token and the earlier ones of its document."""
        sums = values.cumsum(axis=1)
        return sums if self._firsts is None else sums - np.take_along_axis(sums - values, self._firsts, axis=1)

    def _raise_floor(self, stuck: np.ndarray, sizes: np.ndarray) -> None:
        """From the running tokens up to each one, so that no later token has a say."""
        nudges, bends = map(self._so_far, np.nan_to_num(sizes.astype(float), posinf=0))
        noise = np.minimum(4 * bends / self._so_far(self._running).clip(1), _MOST_NOISE)
        self._floor = np.maximum(self._floor, noise * ((self._so_far(stuck) > 0) & (bends > 0.5 * nudges)))

    def outcome(self, residual: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Each token's iterations, whether it converged, and whether noise stopped it."""
        if self._seen:
            counts = np.where(self._running, len(self._seen), self._iterations)
            found = (counts, ~self._running & (self._seen[-1] < np.inf), self._at_floor)
            iterations, converged, at_floor = (torch.from_numpy(each).to(residual.device) for each in found)
        else:
            iterations = torch.full_like(residual, self._settings.max_iter, dtype=torch.long)
            converged = on_settled_past(residual == 0, residual, self._starts)
            at_floor = torch.zeros_like(converged)
        if self._real is None:
            return iterations, converged, at_floor
        return iterations * self._real, torch.where(self._real, converged, True), at_floor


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
