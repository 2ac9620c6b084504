"""Prints what the Sudoku model of commit 69702db does. `version-1/sudoku-cpu.json` is its output with that commit."""

import json
from itertools import islice

import torch

from attractor_data import sudokus
from attractor_hub.loading import SHIPPED_SUDOKU, load_grid_model


def outcome():
    questions = torch.stack([puzzle.question for puzzle in islice(sudokus(3), 6)])
    solution = load_grid_model(str(SHIPPED_SUDOKU), "cpu").double().solve(questions, max_calls=48)
    answers = ["".join(map(str, answer.flatten().tolist())) for answer in solution.answers]
    return {"answers": answers, "iterations": solution.iterations.tolist(), "solved": solution.solved.tolist()}


if __name__ == "__main__":
    print(json.dumps(outcome(), indent=2))
