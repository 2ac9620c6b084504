"""`attractor solve` and `attractor eval puzzles`, with the weights that come with the package."""

import io
import json
import random
import re

import pytest
import torch

from attractor_data.puzzles.generators import mazes
from attractor_data.puzzles.sources import read_puzzles
from attractor_hub.loading import DEFAULT_GRID_MODELS, SHIPPED_SUDOKU, load_grid_model
from helpers import ROOT, SHARED, needs_shared
from modeling_attractor.grid_puzzles import as_text
from puzzles import MAZE, marks_shortest_path, random_grid_model, solves_sudoku, sudoku_texts

QUESTION = re.search(r"attractor solve (\S{81})", (ROOT / "README.md").read_text())[1]
ANSWER = "531467289246938157897152463162395748453871926789624531328519674974286315615743892"
# No two clues clash, but the first cell has no digit left.
IMPOSSIBLE = ".12345678" + "9" + "." * 71


def test_the_shipped_model_is_small_and_solves_a_puzzle_given_in_any_way(attractor, tmp_path, monkeypatch):
    assert sum(file.stat().st_size for file in DEFAULT_GRID_MODELS["sudoku"].iterdir()) < 1e6
    (tmp_path / "puzzle.txt").write_text(QUESTION)
    monkeypatch.setattr("sys.stdin", io.TextIOWrapper(io.BytesIO(QUESTION.encode("utf-16"))))
    for source in (QUESTION.replace(".", "0"), tmp_path / "puzzle.txt", "-"):
        (found,) = json.loads(attractor("solve", source, "--json").out)
        assert 0 < found.pop("iterations") <= 1024
        assert found.pop("converged") and found.pop("residual") <= 5e-3
        assert found == {"puzzle": QUESTION, "answer": ANSWER, "solved": True}


def test_an_unsolved_puzzle_is_called_unsolved_and_the_settings_are_reported(attractor, tmp_path):
    (tmp_path / "two.txt").write_text(f"{QUESTION}\n{IMPOSSIBLE}\n")
    result = attractor("solve", tmp_path / "two.txt", "--max_calls", 200, "--plot", tmp_path / "forming.png")
    first, second = result.out.strip().split("\n\n")
    assert "obeys the rules" in first and re.sub(r"\D", "", first.partition("\n")[2]) == ANSWER
    assert "UNSOLVED" in second and "Solved 1 of 2 (max_calls=200, noise=" in result.err
    assert (tmp_path / "forming.png").read_bytes().startswith(b"\x89PNG")


def test_mazes_of_several_sizes_come_back_in_order(attractor, tmp_path):
    random_grid_model("maze-cpu", max_calls=64).save_pretrained(tmp_path / "model")
    mazes = ["\n".join(MAZE), "S  \n# G", "\n".join(MAZE[::-1])]
    (tmp_path / "mazes.txt").write_text("\n\n".join(mazes))
    result = attractor(
        "solve", tmp_path / "mazes.txt", "--model", tmp_path / "model", "--json", "--plot", tmp_path / "a.svg"
    )
    assert [(found["puzzle"], found["solved"]) for found in json.loads(result.out)] == [(maze, False) for maze in mazes]


def test_mazes_of_any_shape_go_to_the_included_maze_model_and_reach_a_fixed_point(attractor, tmp_path):
    large = as_text(next(mazes(1, 60, 80)).question, "maze").split("\n")
    drawn = [MAZE, ["S" + " " * 40, "#" * 40 + " ", "G" + " " * 40], large, [row[::-1] for row in large]]
    (tmp_path / "mazes.txt").write_text("\n\n".join("\n".join(rows).replace(" ", ".") for rows in drawn))
    found = json.loads(attractor("solve", tmp_path / "mazes.txt", "--json", "--plot", tmp_path / "a.png").out)
    assert len(found) == 4 and all(marks_shortest_path(one["answer"].split("\n")) for one in found)
    assert all(one["solved"] and one["converged"] and one["residual"] <= 1e-4 for one in found)
    assert "UNSOLVED" in attractor("solve", "S #  \n  #  \n  # G").out


@needs_shared
def test_the_included_maze_model_finds_maze_hards_own_paths(attractor):
    result = attractor("eval", "puzzles", "--data", SHARED / "data/maze/train.csv", "--limit", 32, "--json")
    scores = json.loads(result.out)
    assert scores["exact_match"] >= 0.9 and scores["solver_converged"] >= 0.95


def test_the_scores_agree_with_the_answers(attractor, tmp_path):
    pairs = [*sudoku_texts(), (IMPOSSIBLE, "")]
    (tmp_path / "set.csv").write_text("puzzle,solution\n" + "".join(f"{q},{a}\n" for q, a in pairs))
    budget = ("--max_calls", 128, "--stop_when", "solved", "--json")
    found = json.loads(attractor("solve", tmp_path / "set.csv", *budget).out)
    scores = json.loads(attractor("eval", "puzzles", "--data", tmp_path / "set.csv", *budget).out)
    valid = [solves_sudoku(one["puzzle"], one["answer"]) for one in found]
    right = [
        a == b
        for one, (_, answer) in zip(found, pairs, strict=True)
        for a, b in zip(one["answer"], answer, strict=False)
    ]
    assert valid == [one["solved"] for one in found]
    assert (scores["n"], scores["accuracy"], scores["exact_match"]) == (5, sum(valid) / 5, sum(valid) / 4)
    assert scores["cell_accuracy"] == pytest.approx(sum(right) / len(right))
    assert scores["solver_converged"] == sum(one["converged"] for one in found) / 5
    for calls, accuracy in scores["accuracy_by_iterations"].items():
        assert accuracy == sum(one["solved"] and one["iterations"] <= int(calls) for one in found) / 5
    unchecked = json.loads(attractor("eval", "puzzles", "--data", tmp_path / "set.csv", "--no_check", *budget).out)
    assert unchecked["solver_iterations"] > 100 > scores["solver_iterations"]


@needs_shared
def test_the_shipped_model_solves_most_17_clue_puzzles(attractor):
    result = attractor("eval", "puzzles", "--data", SHARED / "data/sudoku/17-clue-1000.txt", "--limit", 24, "--json")
    assert json.loads(result.out)["accuracy"] >= 0.95


@needs_shared
def test_the_shipped_model_comes_to_rest_at_right_answers_and_not_at_wrong_ones():
    data = SHARED / "data/sudoku/extreme-train-800.csv"
    model = load_grid_model(max_calls=256)
    solution = model.solve(torch.stack([puzzle.question for puzzle in read_puzzles(data, "sudoku")[:32]]))
    assert 8 <= solution.solver_converged.sum() < 32 and solution.solved[solution.solver_converged].all()


def test_solve_goes_on_from_a_fixed_point_that_breaks_the_rules(attractor):
    sparse = "500078002000000000008300000000060400000000000000900806000500004000010030300086109"
    (found,) = json.loads(attractor("solve", sparse, "--json", "--strict").out)
    assert found["solved"] and solves_sudoku(sparse.replace("0", "."), found["answer"])
    (found,) = json.loads(attractor("solve", sparse, "--json", "--stop_when", "converged").out)
    assert found["converged"] and not found["solved"]


def test_grids_with_0_to_20_clues_are_filled_in(attractor, tmp_path):
    rng, questions = random.Random(0), []
    for clues, (_, answer) in zip([0, *range(2, 21)], sudoku_texts(20), strict=True):
        kept = rng.sample(range(81), clues)
        questions.append("".join(digit if cell in kept else "." for cell, digit in enumerate(answer)))
    (tmp_path / "sparse.txt").write_text("\n".join(questions))
    found = json.loads(attractor("solve", tmp_path / "sparse.txt", "--json").out)
    assert sum(solves_sudoku(one["puzzle"], one["answer"]) for one in found) >= 18


def test_a_small_budget_cuts_the_step_and_only_strict_fails_for_an_unsolved_puzzle(attractor):
    (found,) = json.loads(attractor("solve", "\n".join(MAZE), "--max_calls", 24, "--json", "--strict").out)
    assert found["iterations"] <= 24 and marks_shortest_path(found["answer"].split("\n"))
    assert [attractor("solve", IMPOSSIBLE, "--max_calls", 3, *more).status for more in ([], ["--strict"])] == [0, 1]


def test_a_maze_with_no_path_is_told_so(attractor):
    walled = "S.#..\n..#..\n..#.G"
    verdict, drawing = attractor("solve", walled).out.split("\n", 1)
    assert "UNSOLVED: this maze has no path" in verdict and "o" not in drawing
    assert "no path" in json.loads(attractor("solve", walled, "--json").out)[0]["reason"]
    assert "no path" not in attractor("solve", walled.replace("#.G", "..G"), "--max_calls", 2).out


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["solve", "missing.txt"], "does not exist"),
        (["solve", QUESTION[1:]], "has 80"),
        (["solve", "".join(MAZE), "--model", "sudoku-cpu"], "choose a model trained on that kind"),
        (["solve", "S #\n  #\n###"], "needs one goal"),
        (["solve", QUESTION, "--stop_when", "bored"], "Unknown stop_when"),
        (["solve", "\n".join(MAZE), "--max_calls", 1], "needs 2 for any answer"),
        (["solve", "S  G\n # S\n    #"], "needs one start, S, and this one has 2"),
        (["solve", "S.S\n.#.\n..G"], "needs one start, S, and this one has 2"),
        (["solve", "S..\n.#.\nG.G"], "needs one goal, G, and this one has 2"),
        (["solve", QUESTION, "--plot", "out.gif"], "Cannot save a plot"),
        (["generate", SHIPPED_SUDOKU, "The"], "solves puzzles"),
        (["eval", "puzzles", SHIPPED_SUDOKU, "--data", "generated", "--maze_side", 9], "only shape generated mazes"),
        (["eval", "puzzles", "--data", "generated", "--record"], "--record writes"),
    ],
)
def test_bad_input_ends_with_a_message(attractor, arguments, message):
    result = attractor(*arguments)
    assert result.status == 1 and message in result.err and not result.out
