"""Puzzles in structured files, as printed arrays, and in other alphabets."""

import json

import numpy as np
import pandas as pd
import pytest
import torch

from attractor_data.puzzles.sources import find_puzzles, read_puzzles
from modeling_attractor.grid_puzzles import as_text
from puzzles import MAZE, MAZE_ANSWER, sudoku_texts

PAIRS = sudoku_texts()
QUESTIONS = [question for question, _ in PAIRS]
TABLE = pd.DataFrame(PAIRS, columns=["puzzle", "solution"])
ARRAYS = np.array([[list(map(int, text.replace(".", "0"))) for text in pair] for pair in PAIRS]).reshape(-1, 2, 9, 9)
GRIDS = ARRAYS[:, 0]
DRAWN, DRAWN_ANSWER = "\n".join(MAZE), "\n".join(MAZE_ANSWER)
WALLED = ["#######", "#S#   #", "# # # #", "#   #G#", "#######"]


def texts(path, puzzle="sudoku"):
    assert find_puzzles(str(path), "test").kind() == puzzle
    found = read_puzzles(path, puzzle)
    return [tuple(None if grid is None else as_text(grid, puzzle) for grid in pair) for pair in found]


def read(tmp_path, name, content, puzzle="sudoku"):
    (tmp_path / name).write_text(content)
    return texts(tmp_path / name, puzzle)


def in_rows(text):
    return "\n".join(text[start : start + 9] for start in range(0, 81, 9))


WITH_ANSWERS = {
    "lines.jsonl": TABLE.to_json(orient="records", lines=True),
    "records.json": TABLE.to_json(orient="records", indent=1),
    "columns.json": TABLE.to_json(),
    "wrapped.json": json.dumps({"name": "set", "items": TABLE.to_dict("records")}),
    "lists.json": json.dumps([{"board": question, "full": answer} for question, answer in ARRAYS.tolist()]),
    "answer-first.csv": "a,b\n" + "".join(f"{answer},{question}\n" for question, answer in PAIRS),
    "answer-first.txt": "".join(f"{answer} {question}\n" for question, answer in PAIRS),
    "grid-in-a-cell.csv": TABLE.map(in_rows).to_csv(index=False),
    "list-in-a-cell.csv": pd.DataFrame(ARRAYS.tolist(), columns=TABLE.columns).to_csv(index=False),
    "from-a-chat.csv": f"```csv\n{TABLE.to_csv(index=False)}```\n",
    "break-in-a-note.csv": TABLE.assign(note='two\n"lines"').to_csv(index=False),
}
QUESTIONS_ONLY = {
    "strings.json": json.dumps(QUESTIONS),
    "nested.json": json.dumps(GRIDS.tolist()),
    "nulls.json": json.dumps(GRIDS.tolist()).replace("0", "null"),
    "python.txt": "".join(f"board = {grid}\n" for grid in GRIDS.tolist()),
    "numpy.txt": str(GRIDS),
    "torch.txt": "\n".join(repr(torch.tensor(grid)) for grid in GRIDS),
    "marks.txt": "\n".join(question.replace(".", mark) for question, mark in zip(QUESTIONS, ".x_*", strict=True)),
    "dashes.txt": "\n\n".join(in_rows(question).replace(".", "-") for question in QUESTIONS),
}


@pytest.mark.parametrize("name", WITH_ANSWERS)
def test_questions_come_with_their_answers(tmp_path, name):
    assert read(tmp_path, name, WITH_ANSWERS[name]) == PAIRS


@pytest.mark.parametrize("name", QUESTIONS_ONLY)
def test_every_question_is_found(tmp_path, name):
    assert read(tmp_path, name, QUESTIONS_ONLY[name]) == [(question, None) for question in QUESTIONS]


def test_parquet_holds_strings_or_lists(tmp_path):
    for table in (TABLE, pd.DataFrame(ARRAYS.reshape(-1, 2, 81).tolist(), columns=TABLE.columns)):
        table.to_parquet(tmp_path / "a.parquet")
        assert texts(tmp_path / "a.parquet") == PAIRS


def test_hrms_arrays_are_read_by_split_and_plain_ones_as_they_are(tmp_path):
    for split, rows in (("train", ARRAYS[:1]), ("test", ARRAYS[1:])):
        (tmp_path / split).mkdir()
        np.save(tmp_path / split / "all__inputs.npy", rows[:, 0].reshape(-1, 81) + 1)
        np.save(tmp_path / split / "all__labels.npy", rows[:, 1].reshape(-1, 81) + 1)
        np.save(tmp_path / split / "all__puzzle_indices.npy", np.arange(len(rows) + 1))
        (tmp_path / split / "dataset.json").write_text('{"vocab_size": 11}')
    assert texts(tmp_path) == PAIRS[1:] and texts(tmp_path / "train") == PAIRS[:1]
    np.save(tmp_path / "plain.npy", GRIDS)
    assert texts(tmp_path / "plain.npy") == [(question, None) for question in QUESTIONS]


def test_hrms_mazes_are_read(tmp_path):
    for name, rows in (("inputs", MAZE), ("labels", MAZE_ANSWER)):
        np.save(tmp_path / f"all__{name}.npy", [["# SGo".index(mark) + 1 for mark in "".join(rows)]])
    assert texts(tmp_path, "maze") == [(DRAWN, DRAWN_ANSWER)]


@pytest.mark.parametrize("alphabet", ["#.SE", "10SG", "█ AB", "X.SF", "W_sg"])
def test_a_maze_in_another_alphabet_is_the_same_maze(tmp_path, alphabet):
    text = DRAWN.translate(str.maketrans("# SG", alphabet))
    assert read(tmp_path, "a.txt", text, "maze") == [(DRAWN, None)]


def test_a_drawn_path_is_the_answer(tmp_path):
    text = DRAWN_ANSWER.replace("o", "X").replace("G", "E")
    assert read(tmp_path, "a.txt", text, "maze") == [(DRAWN, DRAWN_ANSWER)]


def test_spaces_outside_a_walled_maze_are_no_cells(tmp_path):
    text = "".join(f"{row}  \n" for row in WALLED)
    assert read(tmp_path, "a.txt", f"{text} \n{text}", "maze") == [("\n".join(WALLED), None)] * 2


@pytest.mark.parametrize(
    ("name", "content", "puzzle", "message"),
    [
        ("a.txt", "S #  \n  # G\n#XXX \n", "maze", "'X' may be a wall"),
        ("a.txt", "S #  \n  # G\n#?#? \n", "maze", "'\\?'"),
        ("a.txt", "1..4.4..2..3..1.\n", "sudoku", "only 9 x 9 is supported"),
        ("a.txt", "1..4\n.4..\n2..3\n..1.\n", "sudoku", "only 9 x 9 is supported"),
        ("a.jsonl", json.dumps({"puzzle": QUESTIONS[0]}) + '\n{"note": "none"}', "sudoku", "line 2: no sudoku here"),
        ("a.csv", f"puzzle,note\n{QUESTIONS[0]},a\n,b\n", "sudoku", "line 3: this row has no sudoku"),
        ("a.txt", "S" + "." * 300 + "\n" + "." * 300 + "G\n", "maze", "256"),
        ("a.txt", "." * 300_000, "maze", "longer than the limit"),
    ],
    ids=range(8),
)
def test_nothing_is_dropped_in_silence(tmp_path, name, content, puzzle, message):
    (tmp_path / name).write_text(content)
    with pytest.raises(ValueError, match=message):
        read_puzzles(tmp_path / name, puzzle)
