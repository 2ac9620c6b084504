"""Every kind of recipe validates on `--eval_data`, or else on its data's validation split."""

from itertools import islice

import pytest

from attractor_data import sudokus
from attractor_eval.perplexity import perplexity
from attractor_hub import load_language_model
from attractor_training.recipes.loading import load_recipe
from attractor_training.tasks.data_sources import DataRules
from attractor_training.tasks.puzzle_data import load_puzzle_data
from attractor_training.tasks.sequence_data import open_sequences
from attractor_training.tasks.text_data import open_split
from attractor_training.train import train
from conversations import write_rows
from helpers import stories
from modeling_attractor.grid_puzzles import as_text

SPLITS = {"train": stories(40), "valid": stories(5, seed=1), "test": stories(7, seed=2)}


def write_splits(folder, names):
    folder.mkdir()
    for name in names:
        write_rows(folder / f"{name}.jsonl", [{"text": text} for text in SPLITS[name]])
    return folder


def documents(uses_validation_split=True, **fields):
    split = open_split(load_recipe("tiny", **fields), None, DataRules(uses_validation_split))
    return sorted(split.training_sample()), sorted(split.validation)


def test_a_validation_split_is_used_and_a_test_split_is_not(tmp_path):
    folder = write_splits(tmp_path / "all", SPLITS)
    assert documents(data=folder) == (sorted(SPLITS["train"]), sorted(SPLITS["valid"]))
    for fields in (
        {"data": write_splits(tmp_path / "two", ["train", "test"])},
        {"data": folder, "uses_validation_split": False},
    ):
        training, validation = documents(**fields)
        assert len(validation) == 2 and sorted(training + validation) == sorted(SPLITS["train"])


def test_a_run_on_the_validation_split_itself_holds_a_part_out(tmp_path):
    training, validation = documents(data=write_splits(tmp_path / "all", SPLITS), data_split="validation")
    assert (len(training), len(validation)) == (4, 1)


@pytest.mark.parametrize(("names", "used"), [(SPLITS, "valid"), (["train", "test"], "test"), (["train"], "train")])
def test_eval_data_with_splits_gives_the_one_that_is_meant_for_scoring(tmp_path, names, used):
    data = write_rows(tmp_path / "a.jsonl", [{"text": text} for text in stories(9, seed=3)])
    training, validation = documents(data=data, eval_data=write_splits(tmp_path / "other", names))
    assert len(training) == 9 and validation == sorted(SPLITS[used])


def test_the_score_is_that_of_all_of_eval_data_whose_copies_stay_out_of_training(small_recipe, corpus_file, tmp_path):
    texts = stories(3) + stories(30, seed=1)
    mine = write_rows(tmp_path / "mine.jsonl", [{"text": text} for text in texts])
    assert len(documents(data=corpus_file, eval_data=mine)[0]) == 120 - 3
    results = train(small_recipe(eval_data=mine, eval_documents=100, max_steps=2), tmp_path / "run")
    expected = perplexity(*load_language_model(str(tmp_path / "run")), texts)["loss"]
    assert results["validation"]["metrics"]["loss"] == pytest.approx(expected, abs=1e-5)
    assert results["validation"]["name"] == results["recipe"]["eval_data"] == "mine.jsonl"
    write_rows(mine, [{"text": "Another text."}])
    with pytest.raises(ValueError, match="changed"):
        train(small_recipe(eval_data=mine, eval_documents=100, max_steps=2), tmp_path / "run")


@pytest.mark.parametrize(("name", "size"), [("pretrained", "eval_documents"), ("cups", "eval_sequences")])
def test_a_shipped_recipes_small_held_out_part_does_not_cut_eval_data(name, size):
    assert getattr(load_recipe(name, eval_data="mine.jsonl"), size) == 1000


def test_validating_on_all_of_the_training_data_is_refused(attractor, corpus_file, tmp_path):
    done = attractor("train", "tiny", "--data", corpus_file, "--eval_data", corpus_file, "--output_dir", tmp_path / "r")
    assert done.status == 1 and "nothing to train on" in done.err


def test_a_hub_data_sets_validation_split_is_used_under_any_usual_name(hub, tmp_path):
    files = write_splits(tmp_path / "all", SPLITS).iterdir()
    hub.repos["datasets/them/text"] = {file.name: file.read_bytes() for file in files}
    assert documents(data="them/text") == (sorted(SPLITS["train"]), sorted(SPLITS["valid"]))


def test_sequences_validate_on_a_split_or_on_eval_data_whose_words_are_known(tmp_path):
    (tmp_path / "rows").mkdir()
    write_rows(tmp_path / "rows/train.jsonl", [{"prompt": f"a {n}", "answer": "x"} for n in range(16)])
    validation = write_rows(tmp_path / "rows/val.jsonl", [{"prompt": p, "answer": "x"} for p in ("a 0", "b 1", "c 2")])
    for fields in ({"data": tmp_path / "rows"}, {"data": tmp_path / "rows/train.jsonl", "eval_data": validation}):
        data = open_sequences(load_recipe("sequences", **fields), None)
        assert sorted(data.tokenizer.decode(one.tokens) for one in data.validation[2]) == ["a 0", "b 1", "c 2"]
        drawn = {data.tokenizer.decode(one.tokens) for one in data.draw(2, 0)}
        assert drawn == {f"a {n}" for n in range(1, 16)}


def test_a_generated_task_validates_on_eval_data(tmp_path):
    mine = write_rows(tmp_path / "mine.jsonl", [{"prompt": "3 1-3", "answer": "1"}, {"prompt": "2 1-3", "answer": "2"}])
    validation = train(load_recipe("cups", eval_data=mine, max_steps=1), tmp_path / "run")["validation"]
    assert (validation["name"], validation["counts"]["sequences"]) == ("mine.jsonl", 2)


def test_puzzles_validate_on_a_split_or_on_eval_data(tmp_path):
    rows = [",".join(as_text(grid, "sudoku") for grid in puzzle) for puzzle in islice(sudokus(0, 60), 6)]
    (tmp_path / "all").mkdir()
    (tmp_path / "all/train.csv").write_text("\n".join(["question,answer", *rows[:5]]))
    (tmp_path / "all/dev.csv").write_text("\n".join(["question,answer", *rows[4:]]))
    as_file = {"data": tmp_path / "all/train.csv", "eval_data": tmp_path / "all/dev.csv"}
    for fields in ({"data": tmp_path / "all"}, as_file):
        split = load_puzzle_data(load_recipe("sudoku-cpu", **fields), "sudoku").split
        found = [{",".join(as_text(grid, "sudoku") for grid in pair) for pair in part} for part in split]
        assert found == [set(rows[:4]), set(rows[4:])]
