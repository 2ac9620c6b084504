"""Feeds a Sudoku model's own guesses back to it as clues, as a masked diffusion model is sampled.

Where the model cannot tell, a guess lets it go on. No rule of the puzzle is consulted and no guess is taken back: a
wrong one stays until the model restarts.

One supervision step of the grid model: from a state to the fixed point of its latents.

Repeats a grid model's supervision steps, with noise, guesses and restarts, until each puzzle stops.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor
from transformers.utils import ModelOutput

from .configuration_attractor_grid import AttractorGridConfig
from .gradients import GradientSettings, jacobian_penalty, residual_penalty, solve
from .grid_puzzles import SYMBOLS, obeys_rules
from .solver import Solution, SolverSettings, relative_size


def guess_noise(generator: torch.Generator) -> Tensor:
    """(9, 9, 10) of Gumbel noise: for each cell, its turn to be guessed, and then a value for each digit."""
    return -torch.empty(9, 9, 10).exponential_(generator=generator).clamp_min(1e-20).log()


def with_guess(clues: Tensor, logits: Tensor, noise: Tensor, temperature: float) -> Tensor:
    """`clues` (batch, 9, 9) and one more: a random blank cell, with a digit drawn from the softmax of its logits."""
    noise, blank = noise.to(logits), clues == 0
    digits = 1 + (logits / temperature + noise)[..., 1:].argmax(-1)
    cell = torch.where(blank, noise[..., 0], -torch.inf).flatten(1).argmax(-1)
    chosen = torch.arange(81, device=clues.device).view(9, 9) == cell[:, None, None]
    return torch.where(chosen & blank, digits, clues)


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


# A Sudoku is open if it has many solutions: it has too few clues, or the model comes to rest between them.
# One restart's guesses do not single one out, so it keeps them until it has enough.
_FEWEST_CLUES_OF_ONE_SOLUTION, _CLUES_THAT_DECIDE = 17, 45


@dataclass
class GridSolution(ModelOutput):
    """What `solve` returns. Fields are (batch,) unless they say otherwise.

    Args:
        answers: (batch, height, width) token ids: solved or not. The last answer, or with `stop_when="converged"`
            the one with the smallest residual. With `"both"`, a valid one goes before that.
        solved: The answer keeps the clues and obeys the rules.
        iterations: Applications of the network, over all steps and restarts, and the passes of a relaxation.
        solver_residual, solver_converged: Of the step that gave that answer.
        step_answers: (steps, batch, height, width): `answers` after each supervision step.
        step_iterations: (steps, batch): `iterations` after each of them.
        solver_at_floor: Converged only as far as rounding allows, short of the tolerance.
    """

    answers: Tensor | None = None
    solved: Tensor | None = None
    iterations: Tensor | None = None
    solver_residual: Tensor | None = None
    solver_converged: Tensor | None = None
    step_answers: Tensor | None = None
    step_iterations: Tensor | None = None
    solver_at_floor: Tensor | None = None


def _is_done(config: AttractorGridConfig, valid: Tensor, converged: Tensor, steps: int) -> Tensor:
    if config.stop_when != "both":
        return valid if config.stop_when == "solved" else converged
    if config.restart_steps and steps % config.restart_steps == 0:
        return valid  # a restart would throw it away
    # With nothing random in it, a model stays at its fixed point.
    return converged & valid if config.noise or config.guess_temperature else converged


def take_steps(
    step: Callable[..., Any],
    config: AttractorGridConfig,
    input_ids: Tensor,
    relaxation: Solution | None,
    stop_when_solved: bool,
    seed: int,
) -> GridSolution:
    """`step` is the model's `forward`. `relaxation` has the distances of a network that uses them."""
    generator, step_calls = torch.Generator().manual_seed(seed), config.most_step_calls(config.solver_max_iter)
    running, state, clues = torch.arange(len(input_ids), device=input_ids.device), None, input_ids
    answers = input_ids.clone()
    iterations = torch.zeros_like(running) if relaxation is None else relaxation.iterations[:, 0]
    residual = torch.full_like(running, torch.nan, dtype=torch.float32)
    converged, valid = torch.zeros(2, len(running), dtype=torch.bool, device=running.device)
    goes_past_rest = config.stop_when == "both" and bool(config.guess_temperature)
    is_open = (input_ids.flatten(1).count_nonzero(1) < _FEWEST_CLUES_OF_ONE_SOLUTION) & goes_past_rest
    history: list[tuple[Tensor, Tensor]] = []
    while len(running):
        if config.restart_steps and len(history) % config.restart_steps == 0:
            keeps_guesses = is_open[running] & (clues.flatten(1).count_nonzero(1) < _CLUES_THAT_DECIDE)
            state, clues = None, torch.where(keeps_guesses[:, None, None], clues, input_ids[running])
        elif config.noise and state is not None:
            state = state + config.noise * torch.randn(state.shape[1:], generator=generator).to(state)
        output = step(clues, state=state, relaxed=None if relaxation is None else relaxation.value[running])
        iterations[running] += output.solver_iterations

        latest, logits = output.solver_residual.float(), output.logits[..., : len(SYMBOLS[config.puzzle])]
        believed = (latest <= residual[running]) | residual[running].isnan() | (config.stop_when == "solved")
        if config.stop_when != "converged":
            is_valid, was_valid = obeys_rules(input_ids[running], logits.argmax(-1), config.puzzle), valid[running]
            believed = torch.where(is_valid == was_valid, believed, is_valid | (config.stop_when == "solved"))
            valid[running[believed]] = is_valid[believed]
            is_open[running] |= output.solver_converged & ~is_valid & goes_past_rest
        rows = running[believed]
        answers[rows], residual[rows] = logits[believed].argmax(-1), latest[believed]
        converged[rows] = output.solver_converged[believed]
        history.append((answers.to(torch.uint8), iterations.clone()))

        goes_on = iterations[running] + step_calls <= config.max_calls
        if stop_when_solved:
            goes_on &= ~_is_done(config, valid[running], converged[running], len(history))
        if config.guess_temperature:
            clues = with_guess(clues, logits, guess_noise(generator), config.guess_temperature)
        running, state, clues = running[goes_on], output.state[goes_on], clues[goes_on]

    if relaxation is not None:
        converged &= relaxation.converged[:, 0]
    step_answers, step_iterations = (torch.stack(part) for part in zip(*history, strict=True))
    solved = obeys_rules(input_ids, answers, config.puzzle)
    at_floor = converged & (residual > config.solver_tol)
    return GridSolution(answers, solved, iterations, residual, converged, step_answers, step_iterations, at_floor)
