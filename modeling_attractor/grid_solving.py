"""Repeats a grid model's supervision steps until each puzzle stops. This is the loop behind the model's `solve`.

One supervision step is one `forward` of the model, which iterates its network a few times and reads off an answer. The
budget counts *network calls*, which are single applications of that network. Between two steps, `SolveLoop` can do
three things to get a puzzle unstuck, as the configuration says:

- It adds noise to the state.
- It restarts the puzzle from the initial state.
- It feeds one of the model's own guesses back as a clue, much as a masked diffusion model is sampled. A guess consults
  no rule of the puzzle and is never taken back, so a wrong guess stays until the next restart.

Training makes the same guesses, through `guess_noise` and `with_guess`.

A *clue* is a filled cell of a Sudoku. A step has *converged* if its *residual*, the relative change of the state in its
last iteration, is within the tolerance. The configuration's `stop_when` says when a puzzle stops: at an answer that
obeys the rules ("solved"), at convergence ("converged"), or when it has "both".
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor
from transformers.utils import ModelOutput

from .configuration_attractor_grid import AttractorGridConfig
from .grid_puzzles import BLANK, SYMBOLS, obeys_rules
from .solver import Solution

# A Sudoku with fewer clues than this always has several solutions.
_MIN_CLUES_OF_UNIQUE_SOLUTION = 17
# The guesses between two restarts are too few to single out one of several solutions. So a Sudoku that has several
# keeps its guesses over restarts, until it has this many clues.
_CLUES_THAT_DECIDE = 45


@dataclass
class GridSolution(ModelOutput):
    """Holds what a grid model's `solve` returns. A field has the shape (batch,) unless it says otherwise.

    Args:
        answers: Token ids of shape (batch, height, width), whether or not they solve the puzzle. With
            `stop_when="solved"` they are the last answer. With `"converged"` they are the answer with the smallest
            residual. With `"both"` they are the same, except that a valid answer goes before any other.
        solved: Whether the answer keeps the clues and obeys the rules.
        iterations: The network calls over all steps and restarts, plus the iterations of a maze's relaxation.
        solver_residual: ‖F(s) - s‖ / ‖s‖ for the state s and its map F, at the end of the step that gave the answer.
        solver_converged: Whether that residual is within the tolerance, or as small as rounding allows.
        step_answers: `answers` as they stood after each supervision step, in uint8, of shape
            (steps, batch, height, width).
        step_iterations: `iterations` after each supervision step, of shape (steps, batch).
        solver_at_floor: Whether the step converged only as far as rounding allows, short of the tolerance.
    """

    answers: Tensor | None = None
    solved: Tensor | None = None
    iterations: Tensor | None = None
    solver_residual: Tensor | None = None
    solver_converged: Tensor | None = None
    step_answers: Tensor | None = None
    step_iterations: Tensor | None = None
    solver_at_floor: Tensor | None = None


def guess_noise(generator: torch.Generator) -> Tensor:
    """Draws the random numbers for one guess in a Sudoku.

    Args:
        generator: A generator on the CPU.

    Returns:
        Gumbel noise of shape (9, 9, 10). A cell's first value decides whether the guess goes there, and its other nine
        values decide the digit.
    """
    return -torch.empty(9, 9, 10).exponential_(generator=generator).clamp_min(1e-20).log()


def with_guess(clues: Tensor, logits: Tensor, noise: Tensor, temperature: float) -> Tensor:
    """Fills one random blank cell of each Sudoku with a digit that is drawn from the model's probabilities.

    Args:
        clues: Token ids of shape (batch, 9, 9). A Sudoku with no blank cell is left as it is.
        logits: The model's logits for them, of shape (batch, 9, 9, 10).
        noise: The result of `guess_noise`, for all puzzles alike, or stacked with one for each puzzle.
        temperature: Divides the logits.

    Returns:
        A copy of `clues` with the guesses.
    """
    noise = noise.to(logits)
    is_blank = clues == BLANK
    # The largest of the logits plus Gumbel noise is a draw from their softmax.
    digits = 1 + (logits / temperature + noise)[..., 1:].argmax(-1)
    chosen_cell = torch.where(is_blank, noise[..., 0], -torch.inf).flatten(1).argmax(-1)
    is_chosen = torch.arange(81, device=clues.device).view(9, 9) == chosen_cell[:, None, None]
    return torch.where(is_chosen & is_blank, digits, clues)


class SolveLoop:
    """Takes supervision steps on one batch of puzzles, and keeps the best answer to each.

    A puzzle that stops leaves the batch, so later steps run on fewer puzzles. All puzzles get the same random numbers,
    so that an answer does not depend on the rest of the batch.

    Args:
        step: The model's `forward`. It is called with the clues, `state` and `relaxed`, and returns the
            `logits`, the new `state`, and the step's network calls, residual and convergence.
        config: The model's configuration, with the settings of this solve.
        input_ids: The puzzles, of shape (batch, height, width).
        relaxation: The distances across the mazes, which the network in `grid_relaxation.py` solves for before the
            first step. It is None for any other network.
        stops_early: Whether a puzzle stops as `config.stop_when` says. Otherwise it spends all of `config.max_calls`.
        seed: Seeds the noise and the guesses.
    """

    def __init__(
        self,
        step: Callable[..., Any],
        config: AttractorGridConfig,
        input_ids: Tensor,
        relaxation: Solution | None,
        stops_early: bool,
        seed: int,
    ) -> None:
        self._step = step
        self._config = config
        self._questions = input_ids
        self._relaxation = relaxation
        self._stops_early = stops_early
        self._generator = torch.Generator().manual_seed(seed)

        # These have one row for each puzzle that is still running. `_running` holds its index in the batch.
        self._running = torch.arange(len(input_ids), device=input_ids.device)
        self._clues = input_ids
        self._state: Tensor | None = None

        # These have one row for each puzzle of the batch. They describe its best answer so far, and what it has spent.
        self._answers = input_ids.clone()
        self._residual = torch.full_like(self._running, torch.nan, dtype=torch.float32)
        self._converged = torch.zeros_like(self._running, dtype=torch.bool)
        self._is_valid = torch.zeros_like(self._converged)
        self._calls = torch.zeros_like(self._running) if relaxation is None else relaxation.iterations[:, 0]

        # A Sudoku is ambiguous if it has several solutions. That matters only where guesses can choose between them.
        self._tracks_ambiguity = config.stop_when == "both" and config.guess_temperature > 0
        self._is_ambiguous = (_count_clues(input_ids) < _MIN_CLUES_OF_UNIQUE_SOLUTION) & self._tracks_ambiguity

        # These have one entry for each step.
        self._step_answers: list[Tensor] = []
        self._step_calls: list[Tensor] = []

    def run(self) -> GridSolution:
        """Takes steps until every puzzle has stopped.

        Returns:
            The answers and their diagnostics.
        """
        config = self._config
        while len(self._running):
            self._restart_or_add_noise()
            relaxed = None if self._relaxation is None else self._relaxation.value[self._running]
            output = self._step(self._clues, state=self._state, relaxed=relaxed)
            logits = output.logits[..., : len(SYMBOLS[config.puzzle])]  # a padding token is never an answer

            self._calls[self._running] += output.solver_iterations
            self._keep_better_answers(logits.argmax(-1), output.solver_residual.float(), output.solver_converged)
            self._step_answers.append(self._answers.to(torch.uint8))
            self._step_calls.append(self._calls.clone())

            if config.guess_temperature:
                self._clues = with_guess(self._clues, logits, guess_noise(self._generator), config.guess_temperature)
            goes_on = self._goes_on()
            self._running = self._running[goes_on]
            self._clues = self._clues[goes_on]
            self._state = output.state[goes_on]
        return self._solution()

    def _is_restart_due(self) -> bool:
        """Returns whether the next step starts from the initial state."""
        restart_steps = self._config.restart_steps
        return restart_steps > 0 and len(self._step_answers) % restart_steps == 0

    def _restart_or_add_noise(self) -> None:
        """Restarts the running puzzles if that is due, and otherwise adds any noise to their state.

        A restart drops the state and the guesses. An ambiguous Sudoku keeps its guesses until it has enough clues.
        """
        if self._is_restart_due():
            keeps_guesses = self._is_ambiguous[self._running] & (_count_clues(self._clues) < _CLUES_THAT_DECIDE)
            self._clues = torch.where(keeps_guesses[:, None, None], self._clues, self._questions[self._running])
            self._state = None
        elif self._config.noise and self._state is not None:
            noise = torch.randn(self._state.shape[1:], generator=self._generator).to(self._state)
            self._state = self._state + self._config.noise * noise

    def _keep_better_answers(self, answers: Tensor, residual: Tensor, converged: Tensor) -> None:
        """Stores each running puzzle's new answer, if `stop_when` ranks it above the stored one.

        With "solved" the newest answer wins, and with "converged" the one with the smaller residual. With "both", a
        valid answer beats an invalid one, and the residual decides between equals.
        """
        running = self._running
        stop_when = self._config.stop_when
        stored_residual = self._residual[running]
        is_better = (residual <= stored_residual) | stored_residual.isnan()
        if stop_when != "converged":
            is_valid = obeys_rules(self._questions[running], answers, self._config.puzzle)
            if stop_when == "solved":
                is_better = torch.ones_like(is_better)  # the last answer counts
            else:
                is_better = torch.where(is_valid == self._is_valid[running], is_better, is_valid)
            self._is_valid[running[is_better]] = is_valid[is_better]
            if self._tracks_ambiguity:
                # Between several solutions, the model comes to rest on a blend of them, which breaks the rules.
                self._is_ambiguous[running] |= converged & ~is_valid

        improved = running[is_better]
        self._answers[improved] = answers[is_better]
        self._residual[improved] = residual[is_better]
        self._converged[improved] = converged[is_better]

    def _goes_on(self) -> Tensor:
        """Returns whether each running puzzle needs another step, and has enough of `max_calls` left for a full one."""
        config = self._config
        can_afford_step = (
            self._calls[self._running] + config.most_step_calls(config.solver_max_iter) <= config.max_calls
        )
        return can_afford_step & ~self._is_done() if self._stops_early else can_afford_step

    def _is_done(self) -> Tensor:
        """Returns whether each running puzzle's stored answer is one that `stop_when` stops at."""
        config = self._config
        is_valid = self._is_valid[self._running]
        converged = self._converged[self._running]
        if config.stop_when == "solved":
            return is_valid
        if config.stop_when == "converged":
            return converged
        if self._is_restart_due():
            return is_valid  # a valid answer has no more time to converge
        if config.noise or config.guess_temperature:
            return converged & is_valid
        return converged  # with nothing random to move it, the model would stay at this fixed point

    def _solution(self) -> GridSolution:
        """Returns the stored answers and their diagnostics."""
        converged = self._converged
        if self._relaxation is not None:
            converged = converged & self._relaxation.converged[:, 0]
        return GridSolution(
            answers=self._answers,
            solved=obeys_rules(self._questions, self._answers, self._config.puzzle),
            iterations=self._calls,
            solver_residual=self._residual,
            solver_converged=converged,
            step_answers=torch.stack(self._step_answers),
            step_iterations=torch.stack(self._step_calls),
            solver_at_floor=converged & (self._residual > self._config.solver_tol),
        )


def _count_clues(grids: Tensor) -> Tensor:
    """Returns the number of cells that are not blank in each grid."""
    return grids.flatten(1).count_nonzero(1)
