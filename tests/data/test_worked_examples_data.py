"""Reading and generating worked examples."""

import json
import re
from random import Random

import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from attractor_data import read_worked_examples
from attractor_data.worked.examples import WorkedExample, split_sentences
from attractor_data.worked.generators import STORY_GENERATORS, generate_examples
from conversations import write_rows

ROW = {
    "question": "Ann has 2.5 kg. It rains! Bo has more. What has Bo?",
    "steps": ["Ann 2.5", None, "Bo 3"],
    "answer": "3",
}
EXAMPLE = WorkedExample(
    ["Ann has 2.5 kg.", " It rains!", " Bo has more.", " What has Bo?"], ["Ann 2.5", None, "Bo 3", None], "3"
)


@pytest.mark.parametrize(
    ("text", "sentences"),
    [
        ('He said "Go." She went... Why', ['He said "Go."', " She went...", " Why"]),
        (" x = 1\n\ny = x + 2 \nWhat is y?\n", ["x = 1", "\n\ny = x + 2", " \nWhat is y?"]),
        ("甲有三。乙有几？", ["甲有三。", "乙有几？"]),
    ],
)
def test_a_question_is_cut_at_its_stops_and_lines(text, sentences):
    assert split_sentences(text) == sentences


@settings(max_examples=200, derandomize=True, deadline=None)
@given(st.text("a1.?!。\"' \n\t\r"))
def test_cutting_loses_no_character(text):
    assert "".join(split_sentences(text)) == text.strip()


@pytest.mark.parametrize("suffix", [".jsonl", ".csv", ".parquet", ".xlsx", ".numpy.csv"])
@pytest.mark.parametrize("question", [ROW["question"], [piece.strip() for piece in EXAMPLE.pieces]])
def test_every_format_gives_the_same_example(tmp_path, suffix, question):
    path = tmp_path / f"a{suffix}"
    table = pd.DataFrame([ROW | {"question": question, "id": 7}]).rename(columns=str.title)
    if suffix == ".numpy.csv":  # Lists that came from parquet are arrays, which print without commas.
        table.to_parquet(tmp_path / "a.parquet")
        table = pd.read_parquet(tmp_path / "a.parquet")
    savers = {
        ".jsonl": lambda: table.to_json(path, orient="records", lines=True),
        ".parquet": lambda: table.to_parquet(path),
        ".xlsx": lambda: table.to_excel(path),
        ".csv": lambda: table.to_csv(path, sep=";"),
    }
    savers[path.suffix]()
    assert read_worked_examples(str(path)) == [EXAMPLE]


def test_numbers_and_truth_values_keep_their_spelling(tmp_path):
    (tmp_path / "a.jsonl").write_text('\n{"question": "A. B. C?", "steps": [1.50, true, ""], "answer": 19.90}\n')
    (example,) = read_worked_examples(str(tmp_path / "a.jsonl"))
    assert (example.steps, example.answer) == (["1.50", "true", None], "19.90")


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"steps": ["a", "b"]}, "line 2: the question has 4 sentence.s., and there are 2 step"),
        ({"steps": list("abcde")}, "line 2: the question has 4"),
        ({"question": "Dr. Lee has 2. A. B. C?"}, "shortest sentence is 'Dr.'.*list of pieces"),
        ({"steps": "first add, then halve"}, "line 2: 'steps' is no list"),
        ({"answer": ""}, "line 2: the answer is missing"),
        ({"question": ["A.", " ", "B.", "C?"]}, "line 2: a piece of the question is empty"),
        ({"context": "Ann is five."}, "no place for 'context'"),
    ],
)
def test_a_faulty_row_is_refused_with_its_line(tmp_path, change, message):
    with pytest.raises(ValueError, match=message):
        read_worked_examples(str(write_rows(tmp_path / "a.jsonl", [ROW, ROW | change])))


@pytest.mark.parametrize("row", [{"question": "A. B?", "answer": "c"}, ROW | {"steps": [None] * 3}])
def test_a_file_without_steps_is_told_what_it_needs(tmp_path, row):
    with pytest.raises(ValueError, match="what is known after each sentence.*stays at chance"):
        read_worked_examples(str(write_rows(tmp_path / "a.jsonl", [row])))


def test_an_example_is_cut_after_a_number_of_steps():
    assert EXAMPLE.first_steps(1) == WorkedExample(["Ann has 2.5 kg."], ["Ann 2.5"], "")
    assert EXAMPLE.first_steps(2) == EXAMPLE


def follow_rooms(text):
    """Returns the answer by the words of the story alone."""
    where = {}
    *events, question = [sentence.split() for sentence in text.split(". ")]
    for person, verb, *_, noun in events:
        if verb == "goes":
            where[person] = noun
        elif verb == "takes":
            assert where.get(noun, where[person]) == where[person]
            where[noun] = person
        else:
            assert where[noun] == person
            where[noun] = where[person]
    place = where[question[-1][:-1]]
    return where.get(place, place)


def follow_swaps(text):
    has = dict(re.findall(r"(\w+) has the (\w+)", text))
    for first, second in re.findall(r"(\w+) and (\w+) swap", text):
        has[first], has[second] = has[second], has[first]
    return has[text.split()[-2]]


def follow_shuffles(text):
    scene, swaps, _, *options = text.split("\n")
    verbs = "has|gets|holds|picks|is given|is playing|is reading|is dancing with|sits with"
    has = dict(re.findall(rf"(\w+) (?:{verbs}) (?:an? )?([^,.]+)", scene.split(": ")[1]))
    for first, second in re.findall(r"(?:First|Then|Next|Finally), (\w+) and (\w+)", swaps):
        has[first], has[second] = has[second], has[first]
    asked = re.search(r"At the end of the \w+, (\w+)", swaps)[1]
    return next(option[:3] for option in options if option[4:] == has[asked])


@pytest.mark.parametrize(
    ("task", "follow"), [("rooms", follow_rooms), ("swaps", follow_swaps), ("shuffles", follow_shuffles)]
)
def test_each_generated_answer_follows_from_the_text(task, follow):
    for length in (5, 9, 24, 60):
        for example in generate_examples(task, 40, length, "test"):
            assert (example.answer, example.num_steps) == (follow(example.question), length)


@pytest.mark.parametrize("task", STORY_GENERATORS)
def test_the_command_writes_examples_that_are_read_back(attractor, tmp_path, task):
    path = tmp_path / "a.jsonl"
    lengths = ["--min_statements", 6, "--statements", 9]
    assert not attractor("stories", path, "--task", task, "--with_steps", "--count", 8, *lengths).status
    examples = read_worked_examples(str(path))
    assert [example.num_steps for example in examples] == [6, 6, 7, 7, 8, 8, 9, 9]
    assert [example.steps for example in examples] == [json.loads(line)["steps"] for line in path.open()]
    assert STORY_GENERATORS[task](Random(0), 1).answer
