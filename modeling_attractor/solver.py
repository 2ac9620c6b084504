"""Finds y = F(y) by plain iteration or by prefix Anderson acceleration, stopping token by token.

States are (batch, length, width). Nothing a position does depends on a later position or on another row, so a causal
map gives a causal solve. A token stops only once all earlier tokens of its document have: until then its residual may
be small by accident, and its input is still changing.

To solve each row as one system, pass it as a single position: (batch, 1, everything).
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from numbers import Integral, Real
from typing import NamedTuple

import torch
from torch import Tensor

from .anderson import PrefixAnderson
from .stopping import Running, Stopping, relative_size

SOLVERS = ("anderson", "picard")

_LARGEST_NUDGE = 3e-3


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
    probe: bool = False,
) -> Solution:
    """Iterates `fn` from `start`. Failure is reported in `converged`, never raised.

    `real` (batch, length) is False at padding, which is left as it is. `floor` comes from `rounding_floor`; with
    `probe`, a solve that is stuck above it may call `fn` twice more to measure its noise.
    In a packed row, `starts` (batch, length) gives each token the index of its document's first.
    The host waits for the device at most once a pass, and never when the tolerance is 0.
    """
    point = value = start.to(torch.promote_types(start.dtype, torch.float32))
    running = torch.ones_like(point[..., 0], dtype=torch.bool) if real is None else real.expand(point.shape[:2])
    stopping = Stopping(settings.tol, settings.min_iter, settings.max_iter, running, floor, starts)
    residual = torch.zeros_like(point[..., 0]).masked_fill(running, torch.inf)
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
        if settings.tol > 0 or trace or count == settings.max_iter:
            residual = relative_size(step, point)
        if look_back:
            turn = (count - 1) % look_back
            recent[turn] = torch.where(running[..., None], point, recent[turn])
        if trace:
            iterates.append(value)
            residuals.append(residual)

        if settings.tol > 0:
            subset = stopping.update(residual, partial(roughness, fn, point, value) if probe else None)
            running, masked = stopping.running, masked or subset is not None
        if count == settings.max_iter or (subset is not None and subset.most == 0):
            break

        proposed = value if anderson is None else anderson.next_point(point, value, step)
        point = torch.where(running[..., None], proposed, point) if masked else proposed

    iterations, converged, at_floor = stopping.outcome(residual)
    solution = Solution(value, point, iterations, residual, converged, at_floor)
    if look_back:
        turns = ((iterations - look_back).clamp_min(0) % look_back)[None, ..., None]
        solution = solution._replace(earlier_point=torch.stack(recent).take_along_dim(turns, dim=0)[0])
    if trace:
        return solution._replace(iterates=torch.stack(iterates).detach(), iterate_residuals=torch.stack(residuals)[1:])
    return solution


def roughness(fn: Map, point: Tensor, value: Tensor, running: Running) -> tuple[Tensor, Tensor]:
    """The relative sizes of a nudge, and of F's second difference over it. If F is smooth, the second is far less."""
    step = (value - point).detach()
    shrink = (_LARGEST_NUDGE / relative_size(step, point)).clamp_max(1)
    nudge = torch.where(running.mask.to(point.device)[..., None], step * shrink[..., None], 0)
    bend = fn(point + nudge, running).detach() + fn(point - nudge, running).detach() - 2 * value
    return relative_size(nudge, point), relative_size(bend, point)
