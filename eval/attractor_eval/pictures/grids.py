"""Shows a Sudoku or a maze: as text for the terminal, and as a plot of a grid model's answer while it forms.

A grid model solves these puzzles by applying one network again and again. The plot counts that work in three ways:

- A *network call* is one application of the network. The plot's title gives their total.
- An *iteration* is one application of the solver's map F to the model's state s, and takes one or two network calls.
  Its *residual*, `‖F(s) - s‖ / ‖s‖`, is the relative change that F makes to the state, and is 0 at a fixed point.
- An *update* is a network call that gives a new answer. Most models make one in each iteration. A model with
  `fixed_point="latent"` iterates on a hidden state alone, and makes an update only after several iterations.
"""

import math
from itertools import product
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from modeling_attractor import AttractorForGridReasoning
from modeling_attractor.grid_puzzles import GOAL, PATH, START, SYMBOLS, WALL, as_text

from .figures import BLUE, GREY, ORANGE, figure, use_log_scale

_MAX_SNAPSHOTS = 5
# This line is drawn between a Sudoku's bands, which are its three rows of boxes.
_BAND_SEPARATOR = "------+-------+------"
_WALL_BRIGHTNESS = 0.2
_COLOR_KEYS = {"sudoku": "Black: clues. Blue: as in the last answer. Orange: changed later.", "maze": "Blue: path."}


def format_grid(grid: Tensor, puzzle: str) -> str:
    """Writes a grid for the terminal, in a form that can be read back as a puzzle.

    Args:
        grid: Token ids of shape (height, width).
        puzzle: `"sudoku"` or `"maze"`.

    Returns:
        The grid with one row on each line. A Sudoku has lines drawn between its boxes.
    """
    text = as_text(grid, puzzle)
    if puzzle != "sudoku":
        return text
    lines = []
    for row in range(9):
        if row in (3, 6):
            lines.append(_BAND_SEPARATOR)
        digits = text[9 * row : 9 * row + 9]
        lines.append(" | ".join(" ".join(digits[first : first + 3]) for first in (0, 3, 6)))
    return "\n".join(lines)


def plot_forming(model: AttractorForGridReasoning, question: Tensor, path: str | Path, seed: int = 0) -> None:
    """Solves one puzzle, and plots its answer after a few of the updates, beside the residual of every iteration.

    Each cell is drawn as strongly as the model believes in it.

    Args:
        model: A grid model.
        question: The puzzle, as token ids of shape (height, width).
        path: The file to save the plot in.
        seed: Seeds the random choices that some models make while they solve: the noise that is added to the state, and
            the digits that are guessed for a Sudoku's blank cells.
    """
    probabilities: list[Tensor] = []  # (height, width, vocab_size) after each update of the answer
    residuals: list[float] = []
    solution = model.solve(
        question[None].to(model.device),
        seed=seed,
        observer=lambda logits: probabilities.append(logits[0].softmax(-1).cpu()),
        residual_observer=lambda residual: residuals.append(float(residual[0])),
    )
    puzzle = model.config.puzzle
    last_answer = probabilities[-1].argmax(-1)
    updates = _updates_to_show(probabilities, last_answer)
    with figure(path, columns=len(updates) + 1, size=(2.5, 3.0)) as axes:
        *grid_axes, residual_axis = axes
        _draw_residuals(residual_axis, residuals, model.config.solver_tol)
        for axis, update in zip(grid_axes, updates, strict=True):
            if puzzle == "sudoku":
                _draw_sudoku(axis, question, probabilities[update], last_answer)
            else:
                _draw_maze(axis, question, probabilities[update])
            axis.set(xticks=[], yticks=[], aspect="equal", title=f"update {update + 1}")
            axis.spines[:].set_visible(True)
        verdict = "Solved" if solution["solved"][0] else "Unsolved"
        title = f"{verdict} after {solution['iterations'][0]} network calls. {_COLOR_KEYS[puzzle]}"
        residual_axis.figure.suptitle(title, fontsize=10)


def _updates_to_show(probabilities: list[Tensor], last_answer: Tensor) -> list[int]:
    """Picks a few evenly spaced updates, up to just after the answer stops changing, since the rest shows nothing."""
    last_different = 0
    for update, update_probabilities in enumerate(probabilities):
        if not update_probabilities.argmax(-1).equal(last_answer):
            last_different = update
    # The answer is final from the next update on, and one more is shown after that.
    last_shown = min(last_different + 2, len(probabilities) - 1)
    return torch.linspace(0, last_shown, _MAX_SNAPSHOTS).round().long().unique().tolist()


def _draw_residuals(axis: Any, residuals: list[float], tolerance: float) -> None:
    """Draws the residual of each iteration, and the tolerance if there is one."""
    # A start at zero has an infinite residual, and an exact fixed point has 0. A logarithmic axis can show neither.
    drawable = [residual if 0 < residual < math.inf else math.nan for residual in residuals]
    axis.plot(range(1, len(residuals) + 1), drawable, color=BLUE)
    title = "residual"
    if tolerance:
        axis.axhline(tolerance, color=GREY, linestyle=":")
        title += " (dotted: tolerance)"
    use_log_scale(axis)
    axis.set(xlabel="iteration", title=title, box_aspect=1)


def _draw_sudoku(axis: Any, question: Tensor, probabilities: Tensor, last_answer: Tensor) -> None:
    """Draws the clues in bold, and each other cell's likeliest digit as opaque as it is likely.

    A digit is blue if the last answer has it too, and orange if the model changes it later.
    """
    confidences, digits = probabilities.max(-1)
    for row, column in product(range(9), range(9)):
        clue = int(question[row, column])
        if clue:  # Token 0 is a blank cell, and any other token is its own digit.
            axis.text(column, row, clue, ha="center", va="center", weight="bold")
        else:
            digit = int(digits[row, column])
            color = BLUE if digit == last_answer[row, column] else ORANGE
            axis.text(column, row, digit, ha="center", va="center", color=color, alpha=float(confidences[row, column]))
    for line in range(1, 9):
        is_between_boxes = line % 3 == 0
        linewidth = 0.8 if is_between_boxes else 0.15
        axis.axhline(line - 0.5, color="black", linewidth=linewidth)
        axis.axvline(line - 0.5, color="black", linewidth=linewidth)
    axis.set(xlim=(-0.5, 8.5), ylim=(8.5, -0.5))


def _draw_maze(axis: Any, question: Tensor, probabilities: Tensor) -> None:
    """Draws the walls, the start and the goal, and each other cell as blue as it is likely to be on the path."""
    white = torch.ones(3)
    blue = torch.tensor(list(bytes.fromhex(BLUE.removeprefix("#")))) / 255
    colors = torch.lerp(white, blue, probabilities[..., PATH, None].float())
    axis.imshow(colors.masked_fill((question == WALL)[..., None], _WALL_BRIGHTNESS))
    for token in (START, GOAL):
        row, column = (question == token).nonzero()[0].tolist()
        axis.text(column, row, SYMBOLS["maze"][token], ha="center", va="center", color=ORANGE, weight="bold")
