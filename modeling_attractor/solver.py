"""Finds y = F(y) by plain iteration or by prefix Anderson acceleration, stopping token by token.

States are (batch, length, width). Nothing a position does depends on a later position or on another row, so a causal
map gives a causal solve. A token stops only once all earlier tokens of its document have: until then its residual may
be small by accident, and its input is still changing.

To solve each row as one system, pass it as a single position: (batch, 1, everything).
"""

from collections import deque
from collections.abc import Callable
from dataclasses import dataclass
from numbers import Integral, Real
from typing import NamedTuple

import torch
from torch import Tensor

from .prefixes import prefix_any, prefix_sum

SOLVERS = ("anderson", "picard")

_RIDGE = 1e-4
# Near the rounding floor, a token stops once this many passes in a row fail to cut its best residual by a quarter.
_STALL_PASSES = 2
_PROGRESS = 0.75


@dataclass(frozen=True)
class SolverSettings:
    """`max_iter` counts applications of the map and wins over `min_iter`; `tol=0` runs exactly `max_iter`."""

    method: str = "anderson"
    tol: float = 3e-4
    max_iter: int = 64
    min_iter: int = 0
    window: int = 5
    beta: float = 1.0

    def __post_init__(self) -> None:
        if self.method not in SOLVERS:
            raise ValueError(f"Unknown solver {self.method!r}. Choose 'anderson' or 'picard'.")
        for name, count, least in (
            ("solver_max_iter", self.max_iter, 0),
            ("solver_min_iter", self.min_iter, 0),
            ("anderson_window", self.window, 1),
        ):
            if isinstance(count, bool) or not isinstance(count, Integral) or count < least:
                raise ValueError(f"{name} must be a whole number, {least} or more, but is {count!r}.")
        if not isinstance(self.tol, Real) or not 0 <= self.tol < float("inf"):
            raise ValueError(f"solver_tol must be a finite number, 0 or more, but is {self.tol!r}.")
        if not 0 < self.beta <= 1:
            raise ValueError(f"anderson_beta must be above 0 and at most 1, but is {self.beta!r}.")


class Running(NamedTuple):
    """The tokens that a pass has to compute. What the map returns for the others is ignored."""

    mask: Tensor  # (batch, length)
    most: int  # no row has more running tokens than this


Map = Callable[[Tensor, Running | None], Tensor]
"""F. Its second argument is None when every token is to be computed."""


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
    earlier_point: Tensor | None = None  # with `look_back`: the y that each token's last so many passes began from
    last_pass: tuple[Tensor, Tensor] | None = None  # y and F(y) with their graph, where `point` and `value` have none


class PrefixAnderson:
    """Mixes each token's last few iterates with the weights that best cancel the residuals up to its position."""

    def __init__(self, window: int, beta: float, starts: Tensor | None = None) -> None:
        self.beta, self.starts = beta, starts
        self.steps: deque[Tensor] = deque(maxlen=window)
        self.candidates: deque[Tensor] = deque(maxlen=window)
        self.gram: Tensor | None = None  # (batch, length, m, m), already summed over each prefix

    def next_point(self, point: Tensor, value: Tensor, step: Tensor) -> Tensor:
        self.steps.append(step)
        self.candidates.append(value if self.beta == 1 else point.add(step, alpha=self.beta))
        if self.steps.maxlen == 1:  # damped iteration
            return self.candidates[0]
        gram = self._extend_gram()
        if len(self.steps) == 1:
            return self.candidates[0]
        weights = self._weights(gram).split(1, dim=-1)
        mix = weights[0] * self.candidates[0]
        for index in range(1, len(weights)):
            mix.addcmul_(weights[index], self.candidates[index])
        return mix

    def _extend_gram(self) -> Tensor:
        """Only the newest row and column change from one pass to the next."""
        # Not a matrix product, which autocast would round to half precision.
        row = prefix_sum(torch.stack([(step * self.steps[-1]).sum(-1) for step in self.steps], dim=-1), self.starts)
        gram = row.new_empty(*row.shape, row.shape[-1])
        if self.gram is not None and (kept := row.shape[-1] - 1):
            gram[..., :-1, :-1] = self.gram[..., -kept:, -kept:]
        gram[..., -1, :] = row
        gram[..., :, -1] = row
        self.gram = gram
        return gram

    @staticmethod
    def _weights(gram: Tensor) -> Tensor:
        """Weights that sum to 1. Where the system is singular or not finite, they pick the plain step."""
        identity = torch.eye(gram.shape[-1], dtype=gram.dtype, device=gram.device)
        newest = gram[..., -1:, -1:]
        solvable = newest > torch.finfo(gram.dtype).tiny ** 0.5
        system = torch.where(solvable, gram / torch.where(solvable, newest, 1.0), 0.0) + _RIDGE * identity
        weights = torch.linalg.solve_ex(system, torch.ones_like(gram[..., :1])).result.squeeze(-1)
        weights = weights / weights.sum(-1, keepdim=True)
        return torch.where(solvable.squeeze(-1) & weights.isfinite().all(-1, keepdim=True), weights, identity[-1])


def rounding_floor(dtype: torch.dtype, device: torch.device) -> float:
    """The relative residual below which a stall is put down to rounding, for a map with weights of `dtype`."""
    if dtype != torch.float64 and torch.is_autocast_enabled(device.type):
        dtype = torch.get_autocast_dtype(device.type)
    elif dtype == torch.float32 and device.type == "cuda" and torch.backends.cuda.matmul.fp32_precision == "tf32":
        dtype = torch.float16  # the same ten bits of mantissa
    # Half precision rounds only its results; wider types also gather error along each sum.
    return torch.finfo(dtype).eps * (2 if dtype.itemsize == 2 else 16)


def solve(
    fn: Map,
    start: Tensor,
    settings: SolverSettings,
    *,
    real: Tensor | None = None,
    floor: float = 0.0,
    trace: bool = False,
    starts: Tensor | None = None,
    look_back: int = 0,
) -> Solution:
    """Iterates `fn` from `start`. Failure is reported in `converged`, never raised.

    `real` (batch, length) is False at padding, which is left as it is. `floor` comes from `rounding_floor`.
    In a packed row, `starts` (batch, length) gives each token the index of its document's first.
    The host waits for the device at most once a pass, and never when the tolerance is 0.
    """
    point = value = start.to(torch.promote_types(start.dtype, torch.float32))
    running = torch.ones_like(point[..., 0], dtype=torch.bool) if real is None else real.expand(point.shape[:2])
    iterations = torch.zeros_like(running, dtype=torch.long)
    residual = best = torch.zeros_like(point[..., 0]).masked_fill(running, torch.inf)
    stalls, at_floor = torch.zeros_like(iterations), torch.zeros_like(running)
    anderson = PrefixAnderson(settings.window, settings.beta, starts) if settings.method == "anderson" else None
    iterates, residuals = [value], [residual]
    # Until a token can stop there is nothing to freeze, and the passes need no masking.
    subset: Running | None = None
    masked = real is not None
    recent = [point] * look_back  # a ring: pass n began from entry (n - 1) % look_back

    for count in range(1, settings.max_iter + 1):
        image = fn(point, subset).to(point.dtype)
        value = torch.where(running[..., None], image, value) if masked else image
        step = value - point
        residual = step.detach().norm(dim=-1) / point.detach().norm(dim=-1).clamp_min(1e-12)
        iterations += running
        if look_back:
            turn = (count - 1) % look_back
            recent[turn] = torch.where(running[..., None], point, recent[turn])
        if trace:
            iterates.append(value)
            residuals.append(residual)

        if settings.tol > 0:
            stalls = torch.where(residual < _PROGRESS * best, 0, stalls + 1)
            # A token that an earlier one has stirred up again is not held to its old best.
            best = torch.where(residual < floor, torch.minimum(best, residual), residual)
            if count >= min(settings.min_iter, settings.max_iter):
                unsettled = running & (residual > settings.tol) & residual.isfinite()
                stalled = unsettled & (residual < floor) & (stalls >= _STALL_PASSES)
                running = running & prefix_any(unsettled & ~stalled, starts)
                at_floor |= stalled & ~running
                subset, masked = Running(running, int(running.sum(dim=1).max())), True
        if count == settings.max_iter or (subset is not None and subset.most == 0):
            break

        proposed = value if anderson is None else anderson.next_point(point, value, step)
        point = torch.where(running[..., None], proposed, point) if masked else proposed

    settled = (residual <= settings.tol) | at_floor
    waiting = running & prefix_any(~settled & residual.isfinite(), starts) if settings.tol == 0 else running
    solution = Solution(value, point, iterations, residual, settled & ~waiting, at_floor)
    if look_back:
        turns = ((iterations - look_back).clamp_min(0) % look_back)[None, ..., None]
        solution = solution._replace(earlier_point=torch.stack(recent).take_along_dim(turns, dim=0)[0])
    if trace:
        return solution._replace(iterates=torch.stack(iterates).detach(), iterate_residuals=torch.stack(residuals)[1:])
    return solution
