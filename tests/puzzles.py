"""Puzzles for the tests, and checks of the rules that share no code with the library's."""

from collections import deque
from functools import cache
from itertools import islice

import torch

from attractor_data.puzzles.generators import sudokus
from modeling_attractor import AttractorForGridReasoning, AttractorGridConfig
from modeling_attractor.grid_puzzles import as_text

MAZE = ["  #S ", " #   ", "   # ", "##   ", "G   #"]
MAZE_ANSWER = ["  #S ", " #oo ", "  o# ", "##o  ", "Goo #"]
SMALL_NETWORK = {"hidden_size": 16, "intermediate_size": 16, "num_attention_heads": 2}


@cache
def sudoku_texts(count=4):
    """(question, answer) pairs."""
    return [(as_text(question, "sudoku"), as_text(answer, "sudoku")) for question, answer in islice(sudokus(7), count)]


def random_grid_model(preset, **overrides):
    model = AttractorForGridReasoning(AttractorGridConfig.from_preset(preset, **SMALL_NETWORK | overrides))
    with torch.no_grad():
        for weight in model.parameters():
            weight.add_(0.02 * torch.randn_like(weight))
    return model.eval()


def peers(cell):
    row, column = divmod(cell, 9)
    same_box = lambda other: (other // 27, other % 9 // 3) == (row // 3, column // 3)  # noqa: E731
    return [
        other for other in range(81) if other != cell and (other // 9 == row or other % 9 == column or same_box(other))
    ]


PEERS = [peers(cell) for cell in range(81)]


def solves_sudoku(question, answer):
    keeps = all(clue in (".", digit) for clue, digit in zip(question, answer, strict=True))
    return keeps and "." not in answer and all(answer[cell] != answer[p] for cell in range(81) for p in PEERS[cell])


def count_solutions(text):
    options = {cell: set("123456789") - {text[p] for p in PEERS[cell]} for cell in range(81) if text[cell] == "."}
    if not options:
        return 1
    cell = min(options, key=lambda cell: len(options[cell]))
    return sum(count_solutions(text[:cell] + digit + text[cell + 1 :]) for digit in options[cell])


def moves_to_goal(rows, passable):
    cells = {(r, c): symbol for r, row in enumerate(rows) for c, symbol in enumerate(row)}
    queue = deque((place, 0) for place, symbol in cells.items() if symbol == "S")
    while queue:
        (r, c), moves = queue.popleft()
        for place in ((r + 1, c), (r - 1, c), (r, c + 1), (r, c - 1)):
            symbol = cells.pop(place, "#")
            if symbol == "G":
                return moves + 1
            if symbol in passable:
                queue.append((place, moves + 1))
    return None


def marks_shortest_path(rows):
    return moves_to_goal(rows, "o") == moves_to_goal(rows, " o") == "".join(rows).count("o") + 1
