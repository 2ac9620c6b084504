"""One supervision step of the grid model: from a state to the fixed point of its latents."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from .configuration_attractor_grid import AttractorGridConfig
from .gradients import jacobian_penalty, residual_penalty, solve_with_gradient
from .solver import SolverSettings, solve

Network = Callable[[Tensor], Tensor]

_ONE_PASS = SolverSettings("picard", tol=0, max_iter=1)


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
        start, passes = (z, y), torch.zeros(len(x), dtype=torch.long, device=x.device)
        for later_cycles in reversed(range(self.config.latent_cycles)):
            later_passes = later_cycles * (self.solver.max_iter + self.config.phantom_steps)
            differentiated = not later_cycles or self._reaches(later_passes)
            if differentiated:
                z, y = _credit(z, start[0]), _credit(y, start[1])
            with _gradient_if(differentiated):
                settled = self._settle(partial(self._update_latent, y, x), z, later_passes)
                z, passes = settled.value, passes + settled.passes
                y = self.answer_network(y + z).to(y.dtype)
        return settled._replace(value=torch.stack([z, y], dim=1), passes=passes)

    def _update_latent(self, y: Tensor, x: Tensor, z: Tensor) -> Tensor:
        return self.network(z + y + x)

    def _reaches(self, later_passes: int) -> bool:
        """Whether backpropagation through the passes goes back to one that has so many after it."""
        mode = self.config.gradient
        return mode == "unrolled" or (mode == "truncated" and later_passes < self.config.truncated_steps)

    def _settle(self, fn: Callable[[Tensor], Tensor], start: Tensor, later_passes: int = 0) -> Settled:
        """Solves, then takes `phantom_steps` damped passes.

        A puzzle is often far from converged when a step ends. So those passes are part of the result in every
        gradient mode, and the phantom gradient belongs to the very state that the loss is taken at.
        """
        gradient = self.config.gradient_settings()
        damping = gradient.phantom_damping

        def whole(point: Tensor, _running: object = None) -> Tensor:
            image = fn(point.view_as(start)).reshape_as(point).to(point.dtype)
            if self.residual_observer is not None:
                self.residual_observer(((image - point).norm(dim=-1) / point.norm(dim=-1))[:, 0])
            return image

        def damped(point: Tensor, _running: object = None) -> Tensor:
            return whole(point) if damping == 1 else torch.lerp(point, whole(point), damping)

        first = start.flatten(1)[:, None]  # each puzzle is one system
        after_solve = later_passes + gradient.phantom_steps
        with _gradient_if(self._reaches(after_solve)):
            steps = max(1, gradient.truncated_steps - after_solve)
            in_solve = replace(gradient, truncated_steps=steps, credit_start=True)
            solution = solve_with_gradient(whole, None, first, self.solver, in_solve, floor=self.floor)
        point = solution.value
        for after in range(after_solve - 1, later_passes, -1):
            with _gradient_if(gradient.mode == "phantom" or self._reaches(after)):
                point = damped(_credit(point, first))
        point = _credit(point, first)
        if gradient.mode in ("unrolled", "truncated", "phantom"):
            last = solve(damped, point, _ONE_PASS)
        else:
            # A true equilibrium does not depend on its start. DDP still expects a gradient for it.
            last = solve_with_gradient(damped, None, point, _ONE_PASS, gradient, floor=self.floor)
            last = last._replace(value=last.value + 0 * first)

        penalty = jacobian_penalty(whole, last.point)[:, 0] if self.penalized and torch.is_grad_enabled() else None
        passes = solution.iterations[:, 0] + gradient.phantom_steps
        squared = residual_penalty(last)[:, 0] / damping**2 if self.config.residual_penalty else None
        return Settled(last.value.view_as(start), passes, last.residual[:, 0] / damping, penalty, squared)


@contextmanager
def _gradient_if(wanted: bool) -> Iterator[None]:
    with torch.set_grad_enabled(torch.is_grad_enabled() and wanted):
        yield
    if not wanted:
        # Autocast would otherwise hand weights that it cast without a graph to a pass that needs one.
        torch.clear_autocast_cache()


def _credit(value: Tensor, start: Tensor) -> Tensor:
    """Where the way from `start` is not differentiated, it counts as the identity: that is how the start learns."""
    if value.requires_grad or not (start.requires_grad and torch.is_grad_enabled()):
        return value
    return value + (start - start.detach())
