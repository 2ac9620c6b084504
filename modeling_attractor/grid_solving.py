"""Repeats a grid model's supervision steps, with noise, guesses and restarts, until each puzzle stops."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor
from transformers.utils import ModelOutput

from .configuration_attractor_grid import AttractorGridConfig
from .grid_feedback import guess_noise, with_guess
from .grid_rules import obeys_rules
from .grid_text import SYMBOLS
from .solver import Solution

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
