"""When a token stops: within the tolerance, or as near as the map's own noise allows, and after all before it.

Until those have stopped, its residual may be small by accident. The rule runs on the host, which has to learn anyway
whether to go on: a pass costs the device one read and no operator.
"""

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor
from torch.linalg import vector_norm

from .solver_rules import prefix_sum
from .solver_settings import SolverSettings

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
