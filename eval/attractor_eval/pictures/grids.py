"""A grid in the terminal, and a picture of an answer as it forms."""

import math
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from modeling_attractor import AttractorForGridReasoning
from modeling_attractor.grid_puzzles import GOAL, PATH, START, SYMBOLS, WALL, as_text

from .figures import BLUE, GREY, ORANGE, figure, log_axis

_PANELS = 5


def drawn(grid: Tensor, puzzle: str) -> str:
    """In a form that can be read back."""
    text = as_text(grid, puzzle)
    if puzzle != "sudoku":
        return text
    threes = [" ".join(text[first : first + 3]) for first in range(0, 81, 3)]
    rows = [" | ".join(threes[first : first + 3]) for first in range(0, 27, 3)]
    return "\n------+-------+------\n".join("\n".join(rows[first : first + 3]) for first in range(0, 9, 3))


def plot_forming(model: AttractorForGridReasoning, question: Tensor, path: str | Path, seed: int = 0) -> None:
    """The answer after a few of its updates, each cell as strong as the model's belief in it; then the residual."""
    beliefs: list[Tensor] = []
    residuals: list[float] = []
    solution = model.solve(
        question[None].to(model.device),
        seed=seed,
        observer=lambda logits: beliefs.append(logits[0].softmax(-1).cpu()),
        residual_observer=lambda residual: residuals.append(float(residual[0])),
    )
    final = beliefs[-1].argmax(-1)
    # The last step runs on after the answer has stopped changing, and that part shows nothing.
    settled = 1 + max((i for i, belief in enumerate(beliefs) if not belief.argmax(-1).equal(final)), default=0)
    shown = torch.linspace(0, min(settled + 1, len(beliefs) - 1), _PANELS).round().long().unique().tolist()
    draw = _draw_sudoku if model.config.puzzle == "sudoku" else _draw_maze
    with figure(path, columns=len(shown) + 1, size=(2.5, 3.0)) as axes:
        _draw_residuals(axes[-1], residuals, model.config.solver_tol)
        for axis, index in zip(axes[:-1], shown, strict=True):
            draw(axis, question, beliefs[index], final)
            axis.set(xticks=[], yticks=[], aspect="equal", title=f"update {index + 1}")
            axis.spines[:].set_visible(True)
        key = (
            "Black: clues. Blue: as in the last answer. Orange: changed later."
            if draw is _draw_sudoku
            else "Blue: path."
        )
        verdict = "Solved" if solution["solved"][0] else "Unsolved"
        axes[0].figure.suptitle(f"{verdict} after {solution['iterations'][0]} network calls. {key}", fontsize=10)


def _draw_residuals(axis: Any, residuals: list[float], tolerance: float) -> None:
    # The first pass may start from zero, and the last may end at it. A logarithmic axis has room for neither.
    axis.plot(
        range(1, len(residuals) + 1), [each if 0 < each < math.inf else math.nan for each in residuals], color=BLUE
    )
    if tolerance:
        axis.axhline(tolerance, color=GREY, linestyle=":")
    log_axis(axis)
    axis.set(xlabel="pass", title="residual" + " (dotted: tolerance)" * bool(tolerance), box_aspect=1)


def _draw_sudoku(axis: Any, question: Tensor, belief: Tensor, final: Tensor) -> None:
    confidence, digits = belief.max(-1)
    for row, column in torch.cartesian_prod(torch.arange(9), torch.arange(9)).tolist():
        clue, digit = int(question[row, column]), int(digits[row, column])
        style = {"color": BLUE if digit == final[row, column] else ORANGE, "alpha": float(confidence[row, column])}
        axis.text(column, row, clue or digit, ha="center", va="center", **{"weight": "bold"} if clue else style)
    for line in range(1, 9):
        for draw in (axis.axhline, axis.axvline):
            draw(line - 0.5, color="black", linewidth=0.15 if line % 3 else 0.8)
    axis.set(xlim=(-0.5, 8.5), ylim=(8.5, -0.5))


def _draw_maze(axis: Any, question: Tensor, belief: Tensor, _final: Tensor) -> None:
    blue = torch.tensor(list(bytes.fromhex(BLUE[1:]))) / 255
    picture = torch.lerp(torch.ones(3), blue, belief[..., PATH, None].float())
    axis.imshow(picture.masked_fill((question == WALL)[..., None], 0.2))
    for token in (START, GOAL):
        row, column = (question == token).nonzero()[0].tolist()
        axis.text(column, row, SYMBOLS["maze"][token], ha="center", va="center", color=ORANGE, weight="bold")
