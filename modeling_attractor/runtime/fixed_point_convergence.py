"""Decides whether a user's map is near a fixed point, which a small step alone does not show.

With the step r = F(y) - y and J = ∂F/∂y, the distance to the fixed point is about (I - J)⁻¹ r. That is 1,000 steps for
a contraction of 0.999, and has no bound for a map that drifts. We call this factor the *gain*. Any two points give a
lower bound on it, ‖Δy‖ / ‖Δr‖, so the solve's own iterates measure it at no further call of the map.

Those measurements may come from far away, or be lost in rounding. Then one more call, the *probe*, measures the gain
beside the candidate point, in the direction where it was largest.

A slow direction shows only once the quick ones have died away. So a solve that starts with a small step must still
shrink it before the gain is believed.
"""

from collections.abc import Callable

import torch
from torch import Tensor
from torch.linalg import vector_norm

from .fixed_point_state import StateLayout, spread_over_parts

# A point is near when its estimated distance is within this many tolerances. So a map that contracts by 0.75 or better
# stops as soon as its residual is within the tolerance.
_DISTANCE_IN_TOLERANCES = 4
_SMALLEST_SIZE = 1e-12
# The probe's nudge, in tolerances, and its limit as a share of the state.
_NUDGE_IN_TOLERANCES = 16
_LARGEST_NUDGE = 0.25
# A move of up to this share of the state tells of the map's behaviour here.
_LOCAL_MOVE = 0.01
# A step must shrink to this share of the first one, unless it would be near enough even at this gain.
_REVEALING_SHARE = 1e-3
_LARGE_GAIN = 1000


class ConvergenceTest:
    """Watches one solve, and gives its loop a residual that is within the tolerance only near a fixed point.

    Each part of a state is measured against its own size, so that a large part does not hide a small one.

    Args:
        fn: The map, on packed states.
        layout: How those are packed.
        tol, atol: A part's step must be within `tol` times its norm, or within `atol`.
    """

    def __init__(self, fn: Callable[[Tensor], Tensor], layout: StateLayout, tol: float, atol: float) -> None:
        self._fn = fn
        self._layout = layout
        self._is_relative = tol > 0 or atol == 0
        self._smallest_size = max(atol / tol if tol else 0, _SMALLEST_SIZE)
        self.threshold = tol or atol
        self.residuals: list[Tensor] = []  # (systems, length, parts) for each iteration: ‖F(y) - y‖ / ‖y‖
        self._largest_sizes: Tensor | None = None

    def observe(self, point: Tensor) -> Tensor:
        """Applies the map as one iteration of the solve, and records what that shows."""
        image = self._fn(point)
        point = self._layout.rounded(point.detach())
        self.image = image.detach()
        step = self.image - point
        sizes = self._layout.part_norms(point)
        step_sizes = self._layout.part_norms(step)
        # Dividing by a norm that has overflowed would give 0.
        step_sizes = step_sizes.masked_fill(sizes == torch.inf, torch.nan)
        is_first = not self.residuals
        self.residuals.append(step_sizes / sizes.clamp_min(_SMALLEST_SIZE))
        if is_first:
            self._begin(point, step, sizes)

        # From here on, every size is a share of `_scales`.
        self._scales = sizes.clamp_min(self._smallest_size) if self._is_relative else torch.ones_like(sizes)
        self._part_residuals = step_sizes / self._scales
        self._residual = self._part_residuals.amax(-1)
        self._part_noise = self._roundings * sizes / self._scales
        self._noise = self._total(self._part_noise)
        if not is_first:
            self._learn_from(point - self._point, step - self._step)
        # A part can be at rest until news from another reaches it.
        self._first_steps = torch.where(self._first_steps > self._roundings * sizes, self._first_steps, step_sizes)
        self._point = point
        self._step = step
        return image

    def measure(self, step: Tensor, point: Tensor) -> Tensor:
        """Returns the residual that the loop compares with `threshold`, for the point that was last observed."""
        if not self.threshold:
            return self._residual
        is_candidate = self._residual <= self.threshold
        if not is_candidate.any():
            self._is_near = is_candidate
            return self._residual

        self._learn_from_whole_solve(is_candidate)

        # One probe holds until the solve leaves its neighbourhood, or cuts the residual tenfold.
        is_local = self._moved <= max(_LOCAL_MOVE, _NUDGE_IN_TOLERANCES * self.threshold)
        is_measured = is_local & (self._changed > 4 * self._noise)
        is_held = (self._moved == 0) & (len(self.residuals) > 1)
        is_stale = ~is_local | (self._residual < 0.1 * self._residual_at_probe)
        is_revealed = self._has_shrunk_enough()
        needs_probe = is_candidate & is_revealed & ~is_held & is_stale & ~(is_measured & (self._excess() <= 1))
        if needs_probe.any():
            self._probe(needs_probe)

        excess = self._excess()
        is_near = is_candidate & is_revealed & (excess <= 1) & (is_measured | (self._residual_at_probe < torch.inf))
        if len(self._layout.parts) > 1:
            is_near &= ~self._has_drifting_part()
        self._is_near = torch.where(is_held, self._is_near, is_near)
        too_far = (self.threshold * excess).clamp(1.01 * self.threshold, 1e30)
        # A step that rounds to 0 leads nowhere, and the loop gives up on a residual that is not finite.
        too_far = too_far.masked_fill(self._residual == 0, torch.inf)
        return torch.where(is_candidate & ~self._is_near, too_far, self._residual)

    def is_within_tolerance(self) -> Tensor:
        """Returns, as (systems, length), whether the last observed step was small enough."""
        if self.threshold:
            return self._residual <= self.threshold
        # With no tolerance there is no probe. A step of 0 counts, unless a drift has merely outgrown its precision.
        return (self._residual == 0) & (self._gain <= self._roundings.amax(-1).rsqrt())

    def balancing_weights(self, point: Tensor, image: Tensor) -> Tensor:
        """Returns a weight for each element, under which all parts count alike in a solver's inner products."""
        layout = self._layout
        sizes = torch.maximum(layout.part_norms(point.detach()), layout.part_norms(image.detach()))
        sizes = layout.to_rows(sizes)
        if layout.joint:
            sizes = sizes.amax(0, keepdim=True).expand_as(sizes)
        # By the largest size so far, or a part on its way to 0 would outweigh all others.
        self._largest_sizes = sizes if self._largest_sizes is None else torch.maximum(sizes, self._largest_sizes)
        ratios = self._largest_sizes.amax(-1, keepdim=True) / self._largest_sizes
        weights = ratios.nan_to_num(nan=1.0, posinf=1.0).clamp_max(1e12).square()
        return layout.from_rows(spread_over_parts(weights, layout.widths))

    def _begin(self, point: Tensor, step: Tensor, sizes: Tensor) -> None:
        roundings = [torch.full_like(sizes[..., :1], epsilon / 2) for epsilon in self._layout.epsilons]
        self._roundings = torch.cat(roundings * (sizes.shape[-1] // len(roundings)), dim=-1)
        self._gain = torch.zeros_like(point[..., :1].sum(-1))
        self._moved = self._gain
        self._changed = self._gain
        self._part_changes = torch.zeros_like(sizes)
        self._first_steps = self._part_changes
        self._first_point = point
        self._first_step = step
        self._is_near = torch.zeros_like(self._gain, dtype=torch.bool)
        self._slowest_move = -step
        self._residual_at_probe = torch.full_like(self._gain, torch.inf)

    def _learn_from(self, move: Tensor, change: Tensor) -> None:
        """Measures the gain over the last move, and how far that measurement can be trusted."""
        self._moved = self._total(self._layout.part_norms(move) / self._scales)
        self._part_changes = self._layout.part_norms(change) / self._scales
        self._changed = self._total(self._part_changes)
        self._raise_gain(self._moved / (self._changed + self._noise), move)

    def _learn_from_whole_solve(self, chosen: Tensor) -> None:
        """Measures the gain from the start to here, a move in which slow directions have had time to add up."""
        move = self._point - self._first_point
        moved = self._total(self._layout.part_norms(move) / self._scales)
        changed = self._total(self._layout.part_norms(self._step - self._first_step) / self._scales)
        is_unprobed = chosen & (self._residual_at_probe == torch.inf)
        self._raise_gain(is_unprobed * moved / (changed + self._noise), move)

    def _raise_gain(self, gain: Tensor, move: Tensor) -> None:
        """Keeps the largest gain that a move has shown, and that move."""
        self._slowest_move = torch.where((gain > self._gain)[..., None], move, self._slowest_move)
        self._gain = torch.fmax(gain, self._gain)

    def _probe(self, chosen: Tensor) -> None:
        """Measures the gain afresh for the `chosen`, by going a little way back along their slowest move."""
        layout = self._layout
        share = _NUDGE_IN_TOLERANCES * self._part_noise.amax(-1).clamp_min(self.threshold)
        share = torch.maximum(share, self._part_noise.amax(-1) * self._roundings.amax(-1).rsqrt())
        if self._is_relative:
            share = share.clamp_max(_LARGEST_NUDGE)
        move_size = (layout.part_norms(self._slowest_move) / self._scales).amax(-1)
        nudge = self._slowest_move * (share / move_size)[..., None]
        nudge = torch.where((chosen & (move_size > 0))[..., None], nudge, 0)
        nudged = layout.rounded(self._point - nudge)
        with torch.no_grad():
            change = self._fn(nudged) - nudged - self._step

        moved = self._total(layout.part_norms(nudged - self._point) / self._scales)
        part_changes = layout.part_norms(change) / self._scales
        gain = moved / (self._total(part_changes) - self._noise).clamp_min(0)
        # A NaN says nothing: the start was an exact fixed point, or the nudge left the map's domain.
        self._gain = torch.where(chosen & ~gain.isnan(), gain, self._gain)
        self._part_changes = torch.where(chosen[..., None], part_changes, self._part_changes)
        self._residual_at_probe = torch.where(chosen, self._residual, self._residual_at_probe)

    def _excess(self) -> Tensor:
        """Returns the estimated distance over the allowed one. A step is known only to within its rounding."""
        noise = self._part_noise.amax(-1)
        distance = self._gain * torch.maximum(self._residual, noise)
        return distance.nan_to_num(nan=0.0) / (_DISTANCE_IN_TOLERANCES * noise.clamp_min(self.threshold))

    def _has_shrunk_enough(self) -> Tensor:
        """Tests whether every part's step has fallen far enough for a slow direction to have shown."""
        # A loose tolerance asks for less, so that a solve from afar never waits for this.
        share = max(_REVEALING_SHARE, 10 * self.threshold) if self._is_relative else _REVEALING_SHARE
        harmless = (32 * self._part_noise).clamp_min(_DISTANCE_IN_TOLERANCES * self.threshold / _LARGE_GAIN)
        return (self._part_residuals <= torch.maximum(share * self._first_steps / self._scales, harmless)).all(-1)

    def _has_drifting_part(self) -> Tensor:
        """Finds a part whose step stays the same, which the progress of the other parts would hide."""
        has_step = self._part_residuals > 4 * self._part_noise
        return (has_step & (self._part_changes <= 2 * self._part_noise)).any(-1)

    @staticmethod
    def _total(part_sizes: Tensor) -> Tensor:
        """Returns the norm over all parts of a token and of the tokens before it, since those move it too."""
        if part_sizes.shape[1] == 1:
            return vector_norm(part_sizes, dim=-1)
        return part_sizes.nan_to_num(nan=0.0).square().sum(-1).cumsum(1).sqrt()
