"""The generators, and users' files of labelled sequences."""

import gzip
import json
from collections import Counter

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from attractor_data.sequences import reading as sequence_files
from attractor_data.sequences.generators import GENERATORS, generate
from attractor_data.sequences.reading import Row, read_sequences
from attractor_training.recipes.loading import load_recipe
from attractor_training.tasks.sequence_data import open_sequences
from attractor_training.tasks.sequence_encoding import SequenceEncoder, generator_tokenizer, rows_tokenizer

PAIRS = [("x café, y", "1"), ('say "z"', "New York"), ("y y", "007")]
TAGGED = [(["a", "b", "c"], ["1", None, "2"]), (["d", "a"], [None, "1"])]


def contents(path, **options):
    return [(row.prompt, row.labels) for row in read_sequences(str(path), **options)]


def write_lines(path, rows):
    path.write_text("".join(json.dumps(row) + "\n" for row in rows))
    return path


@given(length=st.integers(1, 40), seed=st.text(max_size=5))
def test_the_labels_of_cups_follow_the_ball(length, seed):
    ((words, labels),) = generate("cups", length, 1, seed)
    under = [cup == int(words[0]) for cup in range(6)]
    places = [words[0]]
    for word in words[1:]:
        one, other = map(int, word.split("-"))
        under[one], under[other] = under[other], under[one]
        places.append(str(under.index(True)))
    assert labels == places and len(words) == length + 1


@given(length=st.integers(1, 40), seed=st.text(max_size=5))
def test_the_labels_of_sums_are_what_python_computes_and_no_variable_leaves_the_window(length, seed):
    ((words, labels),) = generate("sums", length, 1, seed)
    variables = {}
    for index, (statement, label) in enumerate(zip(words, labels, strict=True)):
        exec(statement, {}, variables)
        assert label == str(variables[statement[0]] % 5)
        assert index < 3 or {word[0] for word in words[max(0, index - 5) : index]} == set("abc")


@pytest.mark.parametrize("name", GENERATORS)
def test_a_generator_follows_its_seed_and_no_answer_is_a_better_guess(name):
    examples = generate(name, 30, 2000, "1")
    assert examples == generate(name, 30, 2000, "1") != generate(name, 30, 2000, "2")
    shares = [count / 2000 for count in Counter(one.labels[-1] for one in examples).values()]
    assert len(shares) == 5 and max(shares) < 0.23
    assert {word for one in examples for word in one.words} == set(GENERATORS[name].words)


def test_the_cups_tokenizer_has_a_token_a_word_and_takes_a_swap_either_way_round():
    tokenizer = generator_tokenizer("cups")
    ids = tokenizer("3 1-3 4-5 1-2").input_ids
    assert [tokenizer.decode(token) for token in ids] == ["3", "1-3", "4-5", "1-2"]
    assert tokenizer(" 3  3-1\n5-4 1-2 ").input_ids == ids


@pytest.mark.parametrize("name", ["d.jsonl", "d.jsonl.gz", "d.csv", "d.tsv", "excel.CSV", "d.parquet"])
def test_pairs_read_the_same_in_every_format(tmp_path, name):
    frame, path = pd.DataFrame(PAIRS, columns=["Question", "answer"]).assign(id=range(3)), tmp_path / name
    if "jsonl" in name:
        text = frame.to_json(orient="records", lines=True).encode()
        path.write_bytes(gzip.compress(text) if name.endswith("gz") else text)
    elif name == "excel.CSV":
        path.write_text("My data\n\n" + frame.to_csv(sep=";", index=False) + ";;\n", "utf-16", newline="\r\n")
    else:
        frame.to_parquet(path) if "parquet" in name else frame.to_csv(path, sep="\t" if "tsv" in name else ",")
    assert contents(path) == [(prompt, [answer]) for prompt, answer in PAIRS]


@pytest.mark.parametrize("form", ["null", "-100", "words", "json", "python", "numpy", "parquet"])
def test_tokens_with_labels_read_the_same_however_the_lists_are_written(tmp_path, form):
    def numbers(labels, gap):
        return [gap if label is None else int(label) for label in labels]

    if form in ("null", "-100"):
        gap = json.loads(form)
        path = write_lines(tmp_path / "d.jsonl", [{"tokens": t, "labels": numbers(y, gap)} for t, y in TAGGED])
    elif form == "parquet":
        rows = [{"tokens": t, "labels": numbers(y, float("nan"))} for t, y in TAGGED]
        pd.DataFrame(rows).to_parquet(path := tmp_path / "d.parquet")
    else:
        spell = {"words": lambda x: " ".join(map(str, x)), "json": json.dumps, "python": repr, "numpy": np.array}[form]
        rows = [{"tokens": spell(t), "labels": spell(numbers(y, "_" if form == "words" else -100))} for t, y in TAGGED]
        pd.DataFrame(rows).to_csv(path := tmp_path / "d.csv")
    assert contents(path) == TAGGED


def test_brackets_can_be_the_tokens(tmp_path):
    rows = [{"tokens": "[ [ ] ]", "labels": "1 2 1 0"}, {"tokens": "[ ]", "labels": "1 0"}]
    found = contents(write_lines(tmp_path / "d.jsonl", rows))
    assert found == [(row["tokens"].split(), row["labels"].split()) for row in rows]


def test_columns_can_be_named_and_a_number_is_an_answer(tmp_path):
    path = write_lines(tmp_path / "d.jsonl", [{"sum": "1 + 1", "is": 2.0}, {"sum": "0 + 0", "is": 0}])
    assert contents(path, input_column="sum", label_column="IS") == [("1 + 1", ["2"]), ("0 + 0", ["0"])]


@pytest.mark.parametrize(
    ("row", "message"),
    [
        ({"prompt": "a", "result": "b"}, "line 2: the label column is none of .* --label_column"),
        ({"prompt": "a", "question": "b", "answer": "c"}, "could be any of 'prompt', 'question'"),
        ({"prompt": "a", "answer": " "}, "line 2: the label is missing"),
        ({"prompt": None, "answer": "b"}, "line 2: the input is missing"),
        ({"tokens": ["a", "b"], "labels": [1]}, "2 tokens and 1 labels"),
        ({"tokens": ["a b"], "labels": [1]}, "holds white space"),
        ({"prompt": [{"role": "user"}], "answer": "b"}, "found dict"),
    ],
)
def test_a_bad_row_is_refused_by_its_line(tmp_path, row, message):
    with pytest.raises(ValueError, match=message):
        contents(write_lines(tmp_path / "d.jsonl", [{"prompt": "a", "answer": "b"}, row]))


def test_a_folder_gives_its_training_split(tmp_path):
    for name in ("train", "test"):
        write_lines(tmp_path / f"{name}.jsonl", [{"prompt": name, "answer": "b"}])
    assert contents(tmp_path) == contents(tmp_path / "train.jsonl") != contents(tmp_path / "test.jsonl")


def test_what_cannot_be_labelled_sequences_is_refused(tmp_path, monkeypatch):
    write_lines(tmp_path / "train.jsonl", [{"prompt": "a", "answer": "b"}] * 3)
    (tmp_path / "plain.txt").write_text("a b\n")
    with pytest.raises(ValueError, match="plain text"):
        contents(tmp_path / "plain.txt")
    monkeypatch.setattr(sequence_files, "MAX_SEQUENCES", 2)
    with pytest.raises(ValueError, match="over the limit of 2 sequences"):
        contents(tmp_path / "train.jsonl")


@pytest.mark.parametrize(
    ("prompt", "unit", "tokens"), [("12+3", "auto", "1 2 + 3"), ("12 + 3", "auto", "12 + 3"), ("12+3", "words", "12+3")]
)
def test_an_answer_is_one_token_that_is_never_fed_in(prompt, unit, tokens):
    row = Row("here", prompt, ["is 15"])
    tokenizer = rows_tokenizer([row], unit)
    sequence = SequenceEncoder(tokenizer).encode(row)
    assert tokenizer.convert_ids_to_tokens(sequence.tokens) == tokens.split()
    assert set(sequence.labels[:-1]) <= {-100} and tokenizer.decode(sequence.labels[-1]) == "is 15"


def test_with_a_text_tokenizer_a_label_must_be_one_of_its_tokens(tokenizer):
    encoder = SequenceEncoder(tokenizer)
    assert encoder.encode(Row("here", "The for", ["a"])).tokens == tokenizer("The for").input_ids
    tagged = encoder.encode(Row("here", ["a", "b"], ["c", None]))
    assert (tokenizer.decode(tagged.tokens), tagged.labels) == ("<|bos|>a", [-100, tokenizer.get_vocab()["c"]])
    with pytest.raises(ValueError, match="here: 'zqzq' is not one token"):
        encoder.encode(Row("here", "The for", ["zqzq"]))


def test_batches_keep_to_the_curriculums_length_and_away_from_validation(tmp_path):
    rows = [{"prompt": " ".join(f"{n:b}"), "answer": n % 2} for n in range(1, 128)] * 2
    recipe = load_recipe("sequences", data=write_lines(tmp_path / "d.jsonl", rows), batch_tokens=700)
    data = open_sequences(recipe, None)
    held_out = [one for group in data.validation.values() for one in group]
    assert len(held_out) == 127 // 8 and (data.longest, max(data.validation)) == (7, 7)
    assert all(bound // 2 < one.length <= bound for bound, group in data.validation.items() for one in group)
    assert max(one.length for one in data.draw(4, 0)) == 4
    seen = {tuple(one.tokens) for step in range(30) for one in data.draw(7, step)}
    assert len(seen) == 127 - len(held_out) and not seen & {tuple(one.tokens) for one in held_out}
