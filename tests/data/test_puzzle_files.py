import re

import pytest
from hypothesis import given
from hypothesis import strategies as st

from attractor_data.puzzles.sources import read_puzzles
from attractor_data.puzzles.text_files import text_records
from helpers import SHARED, needs_shared
from modeling_attractor.grid_puzzles import as_text
from puzzles import MAZE, MAZE_ANSWER, sudoku_texts

QUESTIONS, ANSWERS = zip(*sudoku_texts(), strict=True)
FLAT, FLAT_ANSWER = "".join(MAZE), "".join(MAZE_ANSWER)


def read(tmp_path, text, puzzle="sudoku", encoding="utf-8"):
    (tmp_path / "puzzles.txt").write_bytes(text.encode(encoding))
    found = read_puzzles(tmp_path / "puzzles.txt", puzzle)
    return [[None if grid is None else as_text(grid, puzzle) for grid in pair] for pair in found]


def rows_of(question):
    return re.findall(".{9}", question)


def ruled(question):
    rows = [" | ".join(" ".join(three) for three in re.findall("...", row)) for row in rows_of(question)]
    return "\n".join([*rows[:3], "------+-------+------", *rows[3:6], "------+-------+------", *rows[6:]])


LAYOUTS = {
    "dots": lambda q: q,
    "zeros": lambda q: q.replace(".", "0"),
    "dashes": lambda q: q.replace(".", "-"),
    "comments": lambda q: f"# from a book, page 12\n#\n{q}  # hard",
    "rated": lambda q: f"{q} ED=11.9/1.2/1.2",
    "titled grids": lambda q: "\n".join(["Grid 01", *rows_of(q.replace(".", "0"))]),
    "bare grids": lambda q: "\n".join(rows_of(q)),
    "double spaced": lambda q: "\n\n".join(rows_of(q)),
    "ruled": lambda q: f"Puzzle 7 (easy)\n{ruled(q)}\n",
    "boxed": lambda q: "\n".join(["+---+", *(f"│{row}│" for row in rows_of(q)), "└───┘"]),
    "a cell in each field": lambda q: "\n".join(";".join(row).replace(".", "") for row in rows_of(q)),
    "kept as text": lambda q: "'" + q.replace(".", "0"),
    "kept by a formula": lambda q: f'"=""{q.replace(".", "0")}"""',
    "numbered": lambda q: f"12,{q},hard",
}


@pytest.mark.parametrize("layout", LAYOUTS)
def test_every_layout_gives_the_same_sudokus(tmp_path, layout):
    assert read(tmp_path, "\n".join(map(LAYOUTS[layout], QUESTIONS))) == [[question, None] for question in QUESTIONS]


@pytest.mark.parametrize(("encoding", "end"), [("utf-8-sig", "\r\n"), ("utf-16", "\r\n"), ("cp1252", "\r")])
@pytest.mark.parametrize("separator", [",", ";", "\t"])
@pytest.mark.parametrize("header", ["source,question,answer,rating", "id,Quizzes,Solutions,", "a,b,c,d", ""])
def test_a_table_gives_questions_and_answers(tmp_path, header, separator, encoding, end):
    rows = [f'é,"{q.replace(".", "0")}",{a},3' for q, a in sudoku_texts()]
    text = end.join(["My puzzles,,,", header, rows[0], ",,,", "", *rows[1:], ""]).replace(",", separator)
    assert read(tmp_path, text, encoding=encoding) == [list(pair) for pair in sudoku_texts()]


@pytest.mark.parametrize(
    "text",
    [
        f"{FLAT}\n{FLAT}\n",
        f"# two mazes\n{FLAT}\n\n{FLAT}",
        "\n".join(["Maze 1", *MAZE, "", *(row.rstrip() for row in MAZE)]),
        "\r\n".join([*MAZE, "", *(row.replace(" ", ".").lower() for row in MAZE)]),
        f"{FLAT}\n   \n\n{FLAT}",
        f"id, maze\n1, {FLAT}\n2, {FLAT}",
        f'question\n"{FLAT}"\n"{FLAT}"',
    ],
)
def test_every_layout_gives_the_same_mazes_with_their_leading_spaces(tmp_path, text):
    assert read(tmp_path, text, "maze") == [["\n".join(MAZE), None]] * 2


@pytest.mark.parametrize("header", ["source,question,answer,rating", "from,in,out,level"])
def test_a_table_of_mazes_is_read_by_name_or_by_position(tmp_path, header):
    assert read(tmp_path, f"{header}\n,{FLAT},{FLAT_ANSWER},\n", "maze") == [["\n".join(MAZE), "\n".join(MAZE_ANSWER)]]


@pytest.mark.parametrize(
    ("puzzle", "text", "message"),
    [
        ("sudoku", f"{QUESTIONS[0]}\n{QUESTIONS[1][1:]}", "line 2: .* has 80"),
        ("sudoku", f"{QUESTIONS[0]}\n{QUESTIONS[1][:30]}", "line 2: 30 cells"),
        ("sudoku", f"\n{QUESTIONS[0][1:]}z", "line 2: .* has 'z'"),
        ("sudoku", "\n\n5...5" + "." * 76, "line 3: The digit 5 .* contradicts the one at row 1, column 5"),
        ("sudoku", "5" + "." * 9 + "5" + "." * 70, "contradicts the one at row 2, column 2"),
        ("sudoku", f"puzzle,solution\n{QUESTIONS[0]},{ANSWERS[0]}\n4.3E+80,8.6E+80", "line 3: a spreadsheet"),
        ("sudoku", "4,3E+80", "line 1: a spreadsheet"),
        ("sudoku", "quizzes;solutions\n4,3E+80;1", "line 2: a spreadsheet"),
        ("sudoku", "puzzle,id\n" + QUESTIONS[0].replace(".", "0")[2:] + ",1", "line 2: .*leading zeros"),
        ("sudoku", f"puzzle,solution\n{QUESTIONS[0]},{ANSWERS[1]}", "line 2: the answer does not complete"),
        ("sudoku", "\n".join(["Grid 1", *rows_of(QUESTIONS[0])[:8], "Grid 2"]), "line 2: this grid ends after 8"),
        ("sudoku", "\n".join(rows_of(QUESTIONS[0])[:8] * 2 + ["", "1.3"]), "line"),
        ("sudoku", "# nothing\n", "has no sudoku"),
        ("sudoku", "\n".join(MAZE), "has no sudoku"),
        ("maze", f"{FLAT}\n{FLAT.replace('S', ' ')}", "line 2: A maze needs one start"),
        ("maze", "\n".join(["A maze", *MAZE]).replace("G", " "), "line 2: A maze needs one goal"),
        ("maze", f"question,answer\n{FLAT.strip()},", "line 2: .*stripped"),
        ("maze", "\n".join(row + " " for row in MAZE), "line 1: .*stray spaces"),
        ("maze", "\n".join([*MAZE, "  "]), "line 1: .*stray spaces"),
        ("maze", "SG" + "#" * 300 + "\n#", "limit of 256"),
    ],
)
def test_a_fault_is_named_with_its_line(tmp_path, puzzle, text, message):
    with pytest.raises(ValueError, match=message):
        read(tmp_path, text, puzzle)


@given(
    st.lists(st.text('.019 #SGo,;\t"|-E+é\0', max_size=100) | st.sampled_from([*QUESTIONS, *MAZE, FLAT]), max_size=12)
)
def test_any_text_gives_puzzles_or_a_message(lines):
    for puzzle in ("sudoku", "maze"):
        try:
            found = [record.parsed(puzzle) for record in text_records(enumerate(lines, 1), "input", puzzle)]
        except ValueError as error:
            assert str(error).startswith("input")
        else:
            assert found and all(question.ndim == 2 for question, _ in found)


@needs_shared
def test_every_real_file_is_read_whole():
    counts = {"17-clue-1000.txt": 1000, "forum-hardest-1000.txt": 1000, "top1465.txt": 1465, "train.csv": 1000}
    counts |= {"extreme-test-200.csv": 200, "extreme-train-800.csv": 800, "test.csv": 1000, "euler96.txt": 50}
    counts |= {"easy.sdk": 1, "hard.sdk": 1, "norvig-hardest.txt": 11, "norvig-top95.txt": 95}
    counts |= {"kaggle-puzzle-solution.csv": 99, "kaggle-quizzes-solutions.csv": 4}
    for puzzle in ("sudoku", "maze"):
        for file in (SHARED / "data" / puzzle).rglob("*.*"):
            found = read_puzzles(file, puzzle)
            assert len(found) == counts.pop(file.name)
            assert all((answer is not None) == (file.suffix == ".csv") for _, answer in found)
    assert not counts
