"""Decides whether a user's map is near a fixed point, which a small step alone does not show.

With the step r = F(y) - y and J = ∂F/∂y, the distance to the fixed point is about (I - J)⁻¹ r. That is 1,000 r for
a contraction of 0.999, and has no bound for a map that drifts. We call this factor the *gain*. Any two points give a
lower bound on it, ‖Δy‖ / ‖Δr‖, so the solve's own iterates measure it at no further call of the map.

Those measurements may come from far away, or be lost in rounding. Then one more call, the *probe*, measures the gain
beside the candidate point, in the direction where it was largest.

A slow direction shows only once the quick ones have died away. So a solve that starts with a small step must still
shrink it before the gain is believed.

A *part* is one tensor of the user's state. A *packed* state has all parts in one tensor of shape (systems, length,
width), where a *system* is a row of the batch, or the whole batch if its rows interact. A *move* is a change of y.

A *candidate* is a point whose *residual*, the size of its step relative to the point, is within the tolerance. It is
*near* if its estimated distance to the fixed point is small too. *Noise* is the error that rounding leaves in a step.
The length is 1, unless the state is a causal sequence, whose tokens are judged one by one.
"""

from collections.abc import Callable

import torch
from torch import Tensor
from torch.linalg import vector_norm

from .fixed_point_state import StateLayout, spread_over_parts

# A point is near when its estimated distance is within this many tolerances. So a map that contracts by 0.75 or better
# stops as soon as its residual is within the tolerance.
_DISTANCE_IN_TOLERANCES = 4
# No norm that is divided by is taken to be smaller than this.
_SMALLEST_SIZE = 1e-12
# The probe moves the point by this many tolerances, but by no more than the second value as a share of the state.
_NUDGE_IN_TOLERANCES = 16
_LARGEST_NUDGE = 0.25
# A move of up to this share of the state tells of the map's behaviour here.
_LOCAL_MOVE = 0.01
# A step must shrink to `_REVEALING_SHARE` of the first one, unless its point would be near even at `_LARGE_GAIN`.
_REVEALING_SHARE = 1e-3
_LARGE_GAIN = 1000
# A step or a change is told apart from rounding noise if it is this many times as large.
_NOISE_MARGIN = 4
# The solve is probed again once its residual has fallen to this share of the residual at the last probe.
_STALE_RESIDUAL_SHARE = 0.1


class ConvergenceTest:
    """Watches one solve, and gives its loop a residual that is within the tolerance only near a fixed point.

    Each part of a state is measured against its own size, so that a large part does not hide a small one.

    In each iteration the loop calls `observe` in place of the map, and then `measure`, which decides who may stop.

    Args:
        fn: The map, on packed states.
        layout: How those are packed.
        tol: A part's step must be within this share of the part's norm.
        atol: A step within this absolute size is small enough too.

    Attributes:
        threshold: The tolerance to give the solver's loop.
        residuals: `‖F(y) - y‖ / ‖y‖` of each iteration so far, of shape (systems, length, parts).
        image: The F(y) of the last iteration, detached.
    """

    def __init__(self, fn: Callable[[Tensor], Tensor], layout: StateLayout, tol: float, atol: float) -> None:
        self._fn = fn
        self._layout = layout
        self._is_relative = tol > 0 or atol == 0
        # A step is divided by at least `atol / tol`, so any step within `atol` gives a residual within `tol`.
        self._smallest_size = max(atol / tol if tol else 0, _SMALLEST_SIZE)
        self.threshold = tol or atol
        self.residuals: list[Tensor] = []
        self._largest_sizes: Tensor | None = None
        # The first call of `observe` sets these.
        self._point: Tensor
        self._step: Tensor
        self._first_steps: Tensor
        self._residual_at_probe: Tensor

    def observe(self, point: Tensor) -> Tensor:
        """Applies the map as one iteration of the solve, and records what that shows.

        Args:
            point: The packed state y, of shape (systems, length, width).

        Returns:
            F(y), with its graph.
        """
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
        # A part can be at rest until another part moves it. Its first step is the first one larger than rounding.
        self._first_steps = torch.where(self._first_steps > self._roundings * sizes, self._first_steps, step_sizes)
        self._point = point
        self._step = step
        return image

    def measure(self, step: Tensor, point: Tensor) -> Tensor:
        """Gives the solver's loop its residual for the point that was last observed. This may call the map once more.

        Args:
            step: The loop's F(y) - y, which is not needed, because `observe` has recorded it.
            point: The loop's y, likewise.

        Returns:
            A residual of shape (systems, length), which is within `threshold` only near a fixed point.
        """
        if not self.threshold:
            return self._residual
        is_candidate = self._residual <= self.threshold
        if not is_candidate.any():
            self._is_near = is_candidate
            return self._residual

        self._learn_from_whole_solve(is_candidate)

        is_local = self._moved <= max(_LOCAL_MOVE, _NUDGE_IN_TOLERANCES * self.threshold)
        # A short move whose effect stands out from rounding has measured the gain here, as a probe would.
        is_measured = is_local & (self._changed > _NOISE_MARGIN * self._noise)
        # The loop holds a system still once it has stopped. Its verdict then stays as it is.
        is_held = (self._moved == 0) & (len(self.residuals) > 1)
        # One probe holds until the solve leaves its neighbourhood, or cuts the residual tenfold.
        is_stale = ~is_local | (self._residual < _STALE_RESIDUAL_SHARE * self._residual_at_probe)
        is_revealed = self._has_shrunk_enough()
        is_shown_near = is_measured & (self._excess() <= 1)
        needs_probe = is_candidate & is_revealed & ~is_held & is_stale & ~is_shown_near
        if needs_probe.any():
            self._probe(needs_probe)

        excess = self._excess()
        was_probed = self._residual_at_probe < torch.inf
        is_near = is_candidate & is_revealed & (excess <= 1) & (is_measured | was_probed)
        if len(self._layout.parts) > 1:
            is_near &= ~self._has_drifting_part()
        self._is_near = torch.where(is_held, self._is_near, is_near)
        # A candidate that is not near reports a residual above the threshold, so that the loop goes on.
        too_far = (self.threshold * excess).clamp(1.01 * self.threshold, 1e30)
        # A step that rounds to 0 leads nowhere, and the loop gives up on a residual that is not finite.
        too_far = too_far.masked_fill(self._residual == 0, torch.inf)
        return torch.where(is_candidate & ~self._is_near, too_far, self._residual)

    def is_within_tolerance(self) -> Tensor:
        """Tells whether the last observed step was small enough, whatever the distance to the fixed point is.

        Returns:
            A boolean tensor of shape (systems, length).
        """
        if self.threshold:
            return self._residual <= self.threshold
        # With no tolerance there is no probe. A step of 0 counts, unless the gain is huge. That is a map that drifts,
        # whose state has grown so large that its step is rounded away.
        return (self._residual == 0) & (self._gain <= self._roundings.amax(-1).rsqrt())

    def balancing_weights(self, point: Tensor, image: Tensor) -> Tensor:
        """Weighs the elements of a state, so that all its parts count alike in a solver's inner products.

        Args:
            point: The packed state y.
            image: Its F(y).

        Returns:
            A weight for each element, of the same shape.
        """
        layout = self._layout
        sizes = torch.maximum(layout.part_norms(point.detach()), layout.part_norms(image.detach()))
        sizes = layout.to_rows(sizes)
        if layout.joint:
            sizes = sizes.amax(0, keepdim=True).expand_as(sizes)
        # A part is weighed by its largest size so far. Otherwise one on its way to 0 would outweigh all others.
        self._largest_sizes = sizes if self._largest_sizes is None else torch.maximum(sizes, self._largest_sizes)
        ratios = self._largest_sizes.amax(-1, keepdim=True) / self._largest_sizes
        weights = ratios.nan_to_num(nan=1.0, posinf=1.0).clamp_max(1e12).square()
        return layout.from_rows(spread_over_parts(weights, layout.widths))

    def _begin(self, point: Tensor, step: Tensor, sizes: Tensor) -> None:
        """Sets up the measurements in the first iteration, when their shapes are known."""
        # The relative rounding error of each part, repeated for each row of a system.
        roundings = [torch.full_like(sizes[..., :1], epsilon / 2) for epsilon in self._layout.epsilons]
        rows_per_system = sizes.shape[-1] // len(roundings)
        self._roundings = torch.cat(roundings * rows_per_system, dim=-1)
        self._gain = torch.zeros_like(point[..., :1].sum(-1))
        # How far the last iteration moved the point, and by how much that changed the step, in all and in each part.
        self._moved = self._gain
        self._changed = self._gain
        self._part_changes = torch.zeros_like(sizes)
        self._first_steps = self._part_changes
        self._first_point = point
        self._first_step = step
        self._is_near = torch.zeros_like(self._gain, dtype=torch.bool)
        self._slowest_move = -step  # the move that has shown the largest gain
        self._residual_at_probe = torch.full_like(self._gain, torch.inf)  # infinite until the first probe

    def _learn_from(self, move: Tensor, change: Tensor) -> None:
        """Measures the gain over the last iteration's move.

        `move` is Δy, and `change` is Δr, by which that move changed the step. The sizes of both are kept, because
        `measure` trusts only a short move whose change stands out from the noise.
        """
        self._moved = self._total(self._layout.part_norms(move) / self._scales)
        self._part_changes = self._layout.part_norms(change) / self._scales
        self._changed = self._total(self._part_changes)
        self._raise_gain(self._moved / (self._changed + self._noise), move)

    def _learn_from_whole_solve(self, chosen: Tensor) -> None:
        """Measures the gain from the start to here, a move in which slow directions have had time to add up.

        It does so only for the `chosen` systems that have not been probed yet.
        """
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
        """Measures the gain afresh for the `chosen` systems, by going a little way back along their slowest move.

        The slowest move is the one that has shown the largest gain. The probe's result replaces the earlier estimate,
        and so may lower it.
        """
        layout = self._layout
        # The nudge, as a share of the state, must be large enough for its effect to stand out from rounding.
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
        """Returns the estimated distance to the fixed point, divided by the allowed one. Up to 1 is near enough.

        The distance is the gain times the residual. A step is known only to within its rounding, so neither the
        residual nor the tolerance counts as less than the noise.
        """
        noise = self._part_noise.amax(-1)
        distance = self._gain * torch.maximum(self._residual, noise)
        return distance.nan_to_num(nan=0.0) / (_DISTANCE_IN_TOLERANCES * noise.clamp_min(self.threshold))

    def _has_shrunk_enough(self) -> Tensor:
        """Tests whether every part's step has fallen far enough for a slow direction to have shown."""
        # A loose tolerance asks for less, so that a solve from afar never waits for this.
        share = max(_REVEALING_SHARE, 10 * self.threshold) if self._is_relative else _REVEALING_SHARE
        # A step that is close to rounding, or near enough even at a large gain, need not shrink any further.
        harmless = (32 * self._part_noise).clamp_min(_DISTANCE_IN_TOLERANCES * self.threshold / _LARGE_GAIN)
        return (self._part_residuals <= torch.maximum(share * self._first_steps / self._scales, harmless)).all(-1)

    def _has_drifting_part(self) -> Tensor:
        """Tests whether any part has a step that stays the same, which the other parts' progress would hide."""
        has_step = self._part_residuals > _NOISE_MARGIN * self._part_noise
        return (has_step & (self._part_changes <= 2 * self._part_noise)).any(-1)

    @staticmethod
    def _total(part_sizes: Tensor) -> Tensor:
        """Returns the norm over all parts of a token and of the tokens before it, since those move it too."""
        if part_sizes.shape[1] == 1:
            return vector_norm(part_sizes, dim=-1)
        return part_sizes.nan_to_num(nan=0.0).square().sum(-1).cumsum(1).sqrt()
