"""Scores answers to Sudoku and mazes, as a metric of Hugging Face's `evaluate` library.

`evaluate.load(puzzle_metric.__file__)` loads the metric offline. That copies this file elsewhere, so it must have no
relative imports.

A grid *as text* has one character for each cell, row by row. Line breaks between the rows are allowed.
"""

from statistics import fmean
from typing import Any

import datasets
import evaluate
import torch
from torch import Tensor

from modeling_attractor.grid_puzzles import SYMBOLS, check_puzzle, obeys_rules, parse

# `evaluate` adds this to the help of the metric's `compute`.
_INPUTS_DESCRIPTION = """
Args:
    questions: The puzzles, as text.
    predictions: A model's answers, as text.
    references: The known answers, as text, with "" where an answer is not known.
    puzzle: "sudoku" or "maze".

Returns:
    n: The number of puzzles.
    accuracy: The share of the answers that keep the clues and obey the rules. A maze's must mark a shortest path.
    exact_match: The share of the answers that equal their reference, or None if no puzzle has a reference.
    cell_accuracy: The mean share of an answer's cells that equal its reference's, or None likewise.
"""
# A token id that is wrong in any cell.
_NO_SYMBOL = -1


class PuzzleMetric(evaluate.Metric):
    """Measures the accuracy of answers to Sudoku or mazes, for whole puzzles and for cells.

    Call `compute(questions=..., predictions=..., references=..., puzzle=...)` with grids as text.
    """

    def _info(self) -> Any:
        """Describes the metric and its inputs to `evaluate`."""
        columns = {name: datasets.Value("string") for name in ("questions", "predictions", "references")}
        return evaluate.MetricInfo(
            description="Whole-puzzle and cell accuracy for Sudoku and mazes.",
            citation="",
            inputs_description=_INPUTS_DESCRIPTION,
            features=datasets.Features(columns),
        )

    def _compute(
        self, questions: list[str], predictions: list[str], references: list[str], puzzle: str = "sudoku"
    ) -> dict[str, Any]:
        """Returns the scores that `_INPUTS_DESCRIPTION` lists."""
        check_puzzle(puzzle)
        is_valid = []
        is_exact = []
        cell_accuracies = []
        for question_text, prediction, reference in zip(questions, predictions, references, strict=True):
            question = parse(question_text, puzzle)
            answer = _parse_prediction(prediction, question, puzzle)
            is_valid.append(bool(obeys_rules(question[None], answer[None], puzzle)))
            if reference:
                is_right = answer == parse(reference, puzzle)
                is_exact.append(bool(is_right.all()))
                cell_accuracies.append(float(is_right.double().mean()))
        return {
            "n": len(is_valid),
            "accuracy": fmean(is_valid),
            "exact_match": fmean(is_exact) if is_exact else None,
            "cell_accuracy": fmean(cell_accuracies) if cell_accuracies else None,
        }


def _parse_prediction(text: str, question: Tensor, puzzle: str) -> Tensor:
    """Reads an answer that may break any rule. A text with the wrong number of cells has every cell wrong."""
    # For a symbol that the puzzle does not have, `find` gives -1, which is `_NO_SYMBOL`.
    ids = [SYMBOLS[puzzle].find(symbol) for symbol in text.replace("\n", "")]
    if len(ids) != question.numel():
        return torch.full_like(question, _NO_SYMBOL)
    return torch.tensor(ids).view_as(question)
