"""`solve` for one new token in each row and no gradient, in few operators: decoding is bound by launching them.

A row's past is fixed, so a row that has stopped gets the same value again for as long as its point is held.
"""

from collections.abc import Callable
from functools import partial

import torch
from torch import Tensor

from .anderson import TokenAnderson
from .solver import Solution, SolverSettings, roughness
from .stopping import FIRST_PROBE, Probe, Running, Stopping, relative_size


class _HostStopping:
    """Reads the residuals themselves. Mostly all rows go on or all stop, and the full rule need not be run."""

    def __init__(self, settings: SolverSettings, floor: float) -> None:
        self._settings, self._floor = settings, floor
        self._seen: list[Tensor] = []
        self._full: Stopping | None = None

    def update(self, residual: Tensor, probe: Probe) -> Running | None:
        """None if all rows go on. The mask is on the host."""
        settings, count = self._settings, len(self._seen) + 1
        self._seen.append(residual if self._full is None else residual.cpu())
        if self._full is not None:
            return self._full.update(self._seen[-1], probe)
        if count < min(settings.min_iter, settings.max_iter):
            return None
        seen = torch.cat(self._seen, dim=1).cpu()
        latest = seen[:, -1].tolist()
        if all(size <= settings.tol for size in latest):
            return Running(seen[:, -1:] > settings.tol, 0)
        if count < FIRST_PROBE and all(max(settings.tol, self._floor) < size < torch.inf for size in latest):
            return None
        running = torch.ones(len(seen), 1, dtype=torch.bool, device="cpu")
        self._full = Stopping(settings.tol, count, settings.max_iter, running, self._floor, None)
        self._seen = list(seen.split(1, dim=1))
        return [self._full.update(each, probe) for each in self._seen][-1]

    def outcome(self, residual: Tensor, passes: int) -> tuple[Tensor, ...]:
        if self._full is not None:
            return tuple(each.to(residual.device) for each in self._full.outcome(self._seen[-1]))
        converged = residual <= self._settings.tol
        return torch.full_like(residual, passes, dtype=torch.long), converged, torch.zeros_like(converged)


def solve_next_token(
    fn: Callable[[Tensor], Tensor], start: Tensor, settings: SolverSettings, real: Tensor | None, floor: float
) -> Solution:
    """`start` is (batch, 1, width), and `settings.max_iter` at least 1."""

    def apply(point: Tensor, _running: Running | None = None) -> Tensor:
        return fn(point) if real is None else torch.where(real[..., None], fn(point), point)

    point, stopping = start, _HostStopping(settings, floor)
    anderson = TokenAnderson(settings.window, settings.beta, start) if settings.method == "anderson" else None
    for count in range(1, settings.max_iter + 1):
        value = apply(point)
        step, running = value - point, None
        if settings.tol > 0 or count == settings.max_iter:
            residual = relative_size(step, point)
        if settings.tol > 0:
            running = stopping.update(residual, partial(roughness, apply, point, value))
        if count == settings.max_iter or (running is not None and not running.most):
            break
        proposed = value if anderson is None else anderson.next_point(point, value, step)
        if running is not None:
            proposed = torch.where(running.mask.to(point.device, non_blocking=True)[..., None], proposed, point)
        point = proposed
    iterations, converged, at_floor = stopping.outcome(residual, count)
    return Solution(value, point, iterations if real is None else iterations * real, residual, converged, at_floor)
