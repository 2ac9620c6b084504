"""The rules' check, the generators and the metric, against checks written another way."""

from itertools import islice

import evaluate
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from attractor_data.puzzles.generators import mazes, shuffled_sudoku, sudokus
from attractor_eval.puzzles import puzzle_metric
from modeling_attractor.grid_puzzles import SYMBOLS, as_text, obeys_rules, parse
from puzzles import MAZE, MAZE_ANSWER, count_solutions, marks_shortest_path, solves_sudoku, sudoku_texts


def grid(text, puzzle, side):
    return torch.tensor([SYMBOLS[puzzle].index(symbol) for symbol in text]).view(1, side, side)


def test_a_generated_sudoku_has_one_solution_and_needs_its_clues():
    for question, answer in sudoku_texts()[:2]:
        assert solves_sudoku(question, answer) and count_solutions(question) == 1
    first_clue = len(question) - len(question.lstrip("."))
    assert count_solutions(question[:first_clue] + "." + question[first_clue + 1 :]) > 1


@given(st.integers(0, 2**31))
def test_a_shuffled_sudoku_is_another_one_with_its_answer(seed):
    pair = torch.stack([parse(text, "sudoku") for text in sudoku_texts()[0]])
    question, answer = (as_text(one, "sudoku") for one in shuffled_sudoku(pair, torch.Generator().manual_seed(seed)))
    assert solves_sudoku(question, answer)
    assert question != sudoku_texts()[0][0] and question.count(".") == sudoku_texts()[0][0].count(".")


@pytest.mark.parametrize(("side", "min_path"), [(3, 3), (11, 15), (30, 60)])
def test_generated_mazes_are_seeded_and_have_their_walls_and_a_shortest_path(side, min_path):
    first, again, other = ([as_text(a, "maze") for _, a in islice(mazes(s, side, min_path), 20)] for s in (1, 1, 2))
    assert first == again != other
    for text in first:
        assert marks_shortest_path(text.split("\n")) and text.count("o") + 2 >= min_path
        assert 0.28 * side**2 - 0.5 <= text.count("#") <= 0.45 * side**2 + 0.5


def test_an_impossible_path_length_is_refused(monkeypatch):
    monkeypatch.setattr("attractor_data.puzzles.generators._MAZE_CELLS_PER_BATCH", 90)
    with pytest.raises(ValueError, match="Lower maze_min_path"):
        next(mazes(0, 3, 10))


@given(st.lists(st.tuples(st.integers(0, 80), st.integers(0, 80)), max_size=2), st.booleans())
def test_the_sudoku_check_agrees_with_a_plain_one(swaps, other_answer):
    question, answer = sudoku_texts()[0][0], list(sudoku_texts()[other_answer][1])
    for a, b in swaps:
        answer[a], answer[b] = answer[b], answer[a]
    verdict = obeys_rules(grid(question, "sudoku", 9), grid(answer, "sudoku", 9), "sudoku")
    assert verdict.item() == solves_sudoku(question, answer)


def test_rows_and_columns_alone_do_not_make_a_sudoku():
    latin_square = (torch.arange(9)[:, None] + torch.arange(9)) % 9 + 1
    assert not obeys_rules(torch.zeros(1, 9, 9, dtype=torch.long), latin_square[None], "sudoku")


@pytest.mark.parametrize(
    ("answer", "valid"),
    [
        (MAZE_ANSWER, True),
        ([*MAZE_ANSWER[:4], "Go  #"], False),  # broken
        (["  #S ", " # oo", "   #o", "##ooo", "Goo #"], False),  # a detour
        (["o #S ", *MAZE_ANSWER[1:]], False),  # a stray mark
        (["  #S ", " # o ", "   o ", "## o ", "Gooo#"], False),  # through a wall
        (["   S ", *MAZE_ANSWER[1:]], False),  # a wall is gone
        (MAZE, False),
    ],
)
def test_only_a_shortest_path_solves_a_maze(answer, valid):
    assert obeys_rules(grid("".join(MAZE), "maze", 5), grid("".join(answer), "maze", 5), "maze").item() == valid


def test_the_metric_loads_offline_and_tells_a_valid_path_from_the_labelled_one(tmp_path, monkeypatch):
    monkeypatch.setattr(evaluate.config, "HF_EVALUATE_OFFLINE", True)
    metric = evaluate.load(puzzle_metric.__file__, cache_dir=str(tmp_path))
    scores = metric.compute(
        questions=["S \n G"] * 4,
        predictions=["So\n G", "S \noG", "So\noG", "nonsense"],
        references=["So\n G"] * 3 + [""],
        puzzle="maze",
    )
    assert scores == {"n": 4, "accuracy": 0.5, "exact_match": 1 / 3, "cell_accuracy": (1 + 0.5 + 0.75) / 3}


def test_an_easy_sudoku_has_as_many_clues_as_asked_for_and_one_solution():
    for question, _ in islice(sudokus(0, fewest_clues=61), 3):
        assert question.count_nonzero() == 61 and count_solutions(as_text(question, "sudoku")) == 1
