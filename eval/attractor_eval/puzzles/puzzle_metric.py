"""Puzzle scores as an `evaluate` metric. `evaluate.load(puzzle_metric.__file__)` works offline."""

from statistics import fmean
from typing import Any

import datasets
import evaluate
import torch

from modeling_attractor.grid_puzzles import SYMBOLS, check_puzzle, obeys_rules, parse

_INPUTS = """
Args:
    questions, predictions, references: grids as text. A reference is "" where the answer is not known.
    puzzle: "sudoku" or "maze".
Returns:
    n; accuracy, the share that keeps the clues and obeys the rules (for a maze: marks a shortest path); and, over
    the puzzles that have a reference, exact_match and cell_accuracy. Those two are None if none has.
"""


def _prediction(text: str, like: torch.Tensor, puzzle: str) -> torch.Tensor:
    """Unlike a question, it may break any rule. What is no grid of the right size has every cell wrong."""
    cells = [SYMBOLS[puzzle].find(symbol) for symbol in text.replace("\n", "")]
    return torch.tensor(cells).view_as(like) if len(cells) == like.numel() else torch.full_like(like, -1)


class PuzzleMetric(evaluate.Metric):
    def _info(self) -> Any:
        return evaluate.MetricInfo(
            description="Whole-puzzle and cell accuracy for Sudoku and mazes.",
            citation="",
            inputs_description=_INPUTS,
            features=datasets.Features(
                {name: datasets.Value("string") for name in ("questions", "predictions", "references")}
            ),
        )

    def _compute(
        self, questions: list[str], predictions: list[str], references: list[str], puzzle: str = "sudoku"
    ) -> dict[str, Any]:
        check_puzzle(puzzle)
        valid, right = [], []
        for question, prediction, reference in zip(questions, predictions, references, strict=True):
            grid = parse(question, puzzle)
            answer = _prediction(prediction, grid, puzzle)
            valid.append(bool(obeys_rules(grid[None], answer[None], puzzle)))
            if reference:
                right.append(answer == parse(reference, puzzle))
        return {
            "n": len(valid),
            "accuracy": fmean(valid),
            "exact_match": fmean(bool(cells.all()) for cells in right) if right else None,
            "cell_accuracy": fmean(float(cells.double().mean()) for cells in right) if right else None,
        }
