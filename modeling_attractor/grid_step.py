"""One supervision step of the grid model: from a state to the fixed point of its latents."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import NamedTuple

import torch
from torch import Tensor

from .configuration_attractor_grid import AttractorGridConfig
from .gradients import jacobian_penalty, solve_with_gradient
from .solver import SolverSettings, solve

Network = Callable[[Tensor], Tensor]

_ONE_PASS = SolverSettings("picard", tol=0, max_iter=1)


class Settled(NamedTuple):
    value: Tensor
    passes: Tensor  # (batch,)
    residual: Tensor  # (batch,): ‖F(s) - s‖ / ‖s‖ in the last pass
    penalty: Tensor | None  # (batch,)


class GridStep(NamedTuple):
    config: AttractorGridConfig
    solver: SolverSettings
    floor: float
    penalized: bool
    network: Network
    answer_network: Network  # for the calls that update the answer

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
        """Only the last cycle is differentiated, unless the gradient is unrolled."""

        def cycle(z: Tensor, y: Tensor) -> tuple[Settled, Tensor]:
            settled = self._settle(lambda latent: self.network(latent + y + x), z)
            return settled, self.answer_network(y + settled.value).to(y.dtype)

        start, passes = (z, y), torch.zeros(len(x), dtype=torch.long, device=x.device)
        with self._gradient_in("unrolled"):
            for _ in range(self.config.latent_cycles - 1):
                settled, y = cycle(z, y)
                z, passes = settled.value, passes + settled.passes
        settled, y = cycle(_credit(z, start[0]), _credit(y, start[1]))
        return settled._replace(value=torch.stack([settled.value, y], dim=1), passes=passes + settled.passes)

    def _settle(self, fn: Callable[[Tensor], Tensor], start: Tensor) -> Settled:
        """Solves, then takes `phantom_steps` damped passes.

        A puzzle is often far from converged when a step ends. So those passes are part of the result in every
        gradient mode, and the phantom gradient belongs to the very state that the loss is taken at.
        """
        gradient = self.config.gradient_settings()
        damping = gradient.phantom_damping

        def whole(point: Tensor, _running: object = None) -> Tensor:
            return fn(point.view_as(start)).reshape_as(point).to(point.dtype)

        def damped(point: Tensor, _running: object = None) -> Tensor:
            return whole(point) if damping == 1 else torch.lerp(point, whole(point), damping)

        first = start.flatten(1)[:, None]  # each puzzle is one system
        with self._gradient_in("unrolled"):
            solution = solve(whole, first, self.solver, floor=self.floor)
        point = _credit(solution.value, first)
        with self._gradient_in("unrolled", "phantom"):
            for _ in range(gradient.phantom_steps - 1):
                point = damped(point)
        if gradient.mode in ("unrolled", "phantom"):
            last = solve(damped, point, _ONE_PASS)
        else:
            # A true equilibrium does not depend on its start. DDP still expects a gradient for it.
            last = solve_with_gradient(damped, None, point, _ONE_PASS, gradient, floor=self.floor)
            last = last._replace(value=last.value + 0 * first)

        penalty = jacobian_penalty(whole, last.point)[:, 0] if self.penalized and torch.is_grad_enabled() else None
        passes = solution.iterations[:, 0] + gradient.phantom_steps
        return Settled(last.value.view_as(start), passes, last.residual[:, 0] / damping, penalty)

    @contextmanager
    def _gradient_in(self, *modes: str) -> Iterator[None]:
        with torch.set_grad_enabled(torch.is_grad_enabled() and self.config.gradient in modes):
            yield
        # Autocast would otherwise hand weights that it cast without a graph to a pass that needs one.
        torch.clear_autocast_cache()


def _credit(value: Tensor, start: Tensor) -> Tensor:
    """Where the way from `start` is not differentiated, it counts as the identity: that is how the start learns."""
    return value if value.requires_grad or not start.requires_grad else value + (start - start.detach())
