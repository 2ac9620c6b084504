"""When a token stops: within the tolerance, or as near as the map's own noise allows, and after all before it."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from .prefixes import prefix_any, prefix_sum

# Near the floor, a token stops once this many passes in a row fail to cut its best residual by a quarter.
_STALL_PASSES = 2
_PROGRESS = 0.75
# Quantization is noise that no dtype tells of. It is looked for at pass 8, 16, 24, 32, 48, 64, 96 and so on, if a token
# that waits for no other has a small residual which four passes have not halved. One look may miss it.
FIRST_PROBE, _PROBE_SPAN, _MOST_NOISE = 8, 4, 0.15


class Running(NamedTuple):
    """The tokens that a pass has to compute. What the map returns for the others is ignored."""

    mask: Tensor  # (batch, length)
    most: int  # no row has more running tokens than this


Probe = Callable[[Running], tuple[Tensor, Tensor]]


def relative_size(step: Tensor, point: Tensor) -> Tensor:
    return step.detach().norm(dim=-1) / point.detach().norm(dim=-1).clamp_min(1e-12)


def _is_probe_pass(count: int) -> bool:
    """Two series, each of which doubles."""
    return any(count % first == 0 and (count // first).bit_count() == 1 for first in (FIRST_PROBE, 3 * FIRST_PROBE))


class Stopping:
    """Every tensor here is (batch, length). With a tolerance of 0 nothing stops, and `update` is not called."""

    def __init__(
        self, tol: float, min_iter: int, max_iter: int, running: Tensor, floor: float, starts: Tensor | None
    ) -> None:
        self._tol, self._min_iter, self._max_iter, self._starts = tol, min(min_iter, max_iter), max_iter, starts
        self.running, self._count = running, 0
        self._floor: float | Tensor = floor
        self._at_floor = torch.zeros_like(running)
        self._iterations = running * (0 if tol > 0 else max_iter)
        self._stalls: int | Tensor = 0
        self._best: Tensor | None = None

    def update(self, residual: Tensor, probe: Probe | None = None) -> Running | None:
        """After each pass. None while it is too early for any token to stop; otherwise the host waits, once."""
        self._count, self._iterations = self._count + 1, self._iterations + self.running
        best = torch.full_like(residual, torch.inf) if self._best is None else self._best
        self._stalls = torch.where(residual < _PROGRESS * best, 0, self._stalls + 1)
        # A token that an earlier one has stirred up again is not held to its old best.
        near_floor = residual < self._floor
        self._best = torch.where(near_floor, torch.minimum(best, residual), residual)
        if _is_probe_pass(self._count + _PROBE_SPAN):
            self._earlier = residual
        if self._count < self._min_iter:
            return None

        unsettled = self.running & (residual > self._tol) & (residual < torch.inf)
        stalled = unsettled & near_floor & (self._stalls >= _STALL_PASSES)
        self.running = self.running & prefix_any(unsettled & ~stalled, self._starts)
        self._at_floor = self._at_floor | (stalled & ~self.running)
        most = self.running.sum(dim=1).max()
        if probe is None or not _is_probe_pass(self._count) or self._count == self._max_iter:
            return Running(self.running, int(most))

        leads = self.running & (self._so_far(self.running.long()) == 1)
        stuck = leads & ~near_floor & (residual < _MOST_NOISE) & (residual > 0.5 * self._earlier)
        tokens, any_stuck = divmod(int(2 * most + stuck.any()), 2)
        running = Running(self.running, tokens)
        if any_stuck:
            self._raise_floor(stuck, *(size.to(stuck.device) for size in probe(running)))
        return running

    def _so_far(self, values: Tensor) -> Tensor:
        return prefix_sum(values[..., None], self._starts)[..., 0]

    def _raise_floor(self, stuck: Tensor, nudge: Tensor, bend: Tensor) -> None:
        """From the running tokens up to each one, so that no later token has a say."""
        nudges, bends = (self._so_far(torch.where(self.running, size, 0)) for size in (nudge, bend))
        is_rough = prefix_any(stuck, self._starts) & (bends > 0.5 * nudges)
        noise = (4 * bends / self._so_far(self.running.long())).clamp_max(_MOST_NOISE)
        self._floor = torch.where(is_rough & (noise > self._floor), noise, self._floor)

    def outcome(self, residual: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Each token's iterations, whether it converged, and whether noise stopped it."""
        settled, waiting = (residual <= self._tol) | self._at_floor, self.running
        if self._tol == 0:
            waiting = waiting & prefix_any(~settled & (residual < torch.inf), self._starts)
        return self._iterations, settled & ~waiting, self._at_floor
