"""One supervision step of the grid model: from a state to the fixed point of its latents."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from .configuration_attractor_grid import AttractorGridConfig
from .solver import jacobian_penalty, residual_penalty, solve
from .solver_settings import GradientSettings, SolverSettings
from .solver_stopping import relative_size

Network = Callable[[Tensor], Tensor]

_AT_EQUILIBRIUM = ("one_step", "neumann", "implicit")


def _plain_passes(count: int) -> SolverSettings:
    return SolverSettings("picard", tol=0, max_iter=count)


def _worst_in_batch(step: Tensor, point: Tensor) -> Tensor:
    return relative_size(step, point + step).amax().expand(point.shape[:2])


class Settled(NamedTuple):
    value: Tensor
    passes: Tensor  # (batch,)
    residual: Tensor  # (batch,): ‖F(s) - s‖ / ‖s‖ in the last pass
    penalty: Tensor | None  # (batch,): the Jacobian's
    residual_penalty: Tensor | None = None  # (batch,): the square of `residual`, with a graph


class GridStep(NamedTuple):
    config: AttractorGridConfig
    solver: SolverSettings
    floor: float
    penalized: bool
    network: Network
    answer_network: Network  # for the calls that update the answer
    residual_observer: Callable[[Tensor], None] | None = None

    def __call__(self, x: Tensor, state: Tensor) -> Settled:
        """`state` is (batch, latents, ...): z and then the answer y, or z alone. `x` is the embedded puzzle."""
        if self.config.fixed_point == "single":
            settled = self._settle(lambda z: self.answer_network(z + x), state[:, 0])
            return settled._replace(value=settled.value[:, None])
        if self.config.fixed_point == "latent":
            return self._alternate(x, *state.unbind(1))

        def update_both(pair: Tensor) -> Tensor:
            z, y = pair.unbind(1)
            z = self.network(z + y + x)
            return torch.stack([z, self.answer_network(y + z)], dim=1)

        return self._settle(update_both, state)

    def _alternate(self, x: Tensor, z: Tensor, y: Tensor) -> Settled:
        """Only the last cycle is differentiated, unless the gradient is unrolled or truncated further back."""
        passes = torch.zeros(len(x), dtype=torch.long, device=x.device)
        for later_cycles in reversed(range(self.config.latent_cycles)):
            later_passes = later_cycles * (self.solver.max_iter + self.config.phantom_steps)
            settled = self._settle(partial(self._update_latent, y, x), z, later_passes)
            z, passes = settled.value, passes + settled.passes
            update = partial(self._update_answer, z)
            y = solve(update, y.flatten(1)[:, None], _plain_passes(1), self._reach(later_passes)).value.view_as(y)
        return settled._replace(value=torch.stack([z, y], dim=1), passes=passes)

    def _update_latent(self, y: Tensor, x: Tensor, z: Tensor) -> Tensor:
        return self.network(z + y + x)

    def _update_answer(self, z: Tensor, y: Tensor) -> Tensor:
        return self.answer_network(y.view_as(z) + z).reshape_as(y)

    def _reach(self, later_passes: int) -> GradientSettings:
        """For passes that have so many after them. Those out of reach count as the identity, so the start learns."""
        gradient = self.config.gradient_settings()
        if gradient.mode == "unrolled":
            return gradient
        steps = {"truncated": gradient.truncated_steps, "phantom": gradient.phantom_steps}.get(gradient.mode, 1)
        return replace(gradient, mode="truncated", truncated_steps=max(0, steps - later_passes), credit_start=True)

    def _settle(self, fn: Network, start: Tensor, later_passes: int = 0) -> Settled:
        """Solves, then takes `phantom_steps` damped passes.

        A puzzle is often far from converged when a step ends. So those passes are part of the result in every
        gradient mode, and the phantom gradient belongs to the very state that the loss is taken at.
        """
        steps, damping = self.config.phantom_steps, self.config.phantom_damping

        def whole(point: Tensor) -> Tensor:
            image = fn(point.view_as(start)).reshape_as(point).to(point.dtype)
            if self.residual_observer is not None:
                self.residual_observer(((image - point).norm(dim=-1) / point.norm(dim=-1))[:, 0])
            return image

        def damped(point: Tensor) -> Tensor:
            return whole(point) if damping == 1 else torch.lerp(point, whole(point), damping)

        first = start.flatten(1)[:, None]  # each puzzle is one system
        measure = _worst_in_batch if self.config.tolerance_for == "batch" else relative_size
        solution = solve(
            whole, first, self.solver, self._reach(later_passes + steps), floor=self.floor, measure=measure
        )
        if self.config.phantom_start == "point":
            point, value = solution.point, solution.value
            solution = solution._replace(value=point if point.requires_grad else point + (value - value.detach()))
        if self.config.gradient in _AT_EQUILIBRIUM and not later_passes:
            last = solve(
                damped, solution.value, _plain_passes(steps), self.config.gradient_settings(), floor=self.floor
            )
            # A true equilibrium does not depend on its start. DDP still expects a gradient for it.
            last = last._replace(value=last.value + 0 * first)
        else:
            last = solve(damped, solution.value, _plain_passes(steps), self._reach(later_passes))

        penalized = self.penalized and not later_passes and torch.is_grad_enabled()
        penalty = jacobian_penalty(whole, last.point)[:, 0] if penalized else None
        squared = residual_penalty(last)[:, 0] / damping**2 if self.config.residual_penalty else None
        passes = solution.iterations[:, 0] + steps
        return Settled(last.value.view_as(start), passes, last.residual[:, 0] / damping, penalty, squared)
