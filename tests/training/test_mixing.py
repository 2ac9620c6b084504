"""Training on several sources at once."""

import re

import pandas as pd
import pytest
import yaml

from attractor_hub.records import read_record
from attractor_training.recipes.loading import load_recipe
from attractor_training.tasks.text_data import open_split
from attractor_training.train import train
from conversations import NUMBERED, write_pairs, write_rows
from helpers import SMALL_RUN, as_if_killed, flags, stories


def write_stories(path, count, seed):
    path.parent.mkdir(exist_ok=True)
    return write_rows(path, [{"text": f"{path.parent.name}/{path.stem}: {story}"} for story in stories(count, seed)])


@pytest.fixture
def sources(tmp_path):
    return write_stories(tmp_path / "in/web.jsonl", 80, seed=1), write_stories(tmp_path / "in/notes.jsonl", 40, seed=2)


def test_a_repeated_flag_a_list_after_one_flag_and_a_stored_recipe_train_the_same(attractor, sources, tmp_path):
    web, notes = f"{sources[0]}:1", f"{sources[1]}:3"
    command = ["train", "tiny", *flags(SMALL_RUN)]
    assert attractor(*command, "--data", web, "--data", notes, "--output_dir", tmp_path / "a").status == 0
    assert attractor(*command, "--data", web, notes, "--output_dir", tmp_path / "b").status == 0
    assert attractor("train", tmp_path / "a/recipe.yaml", "--output_dir", tmp_path / "c").status == 0
    assert len({(tmp_path / run / "model.safetensors").read_bytes() for run in "abc"}) == 1

    assert yaml.safe_load((tmp_path / "a/recipe.yaml").read_text())["data"] == [web, notes]
    assert read_record(tmp_path / "a/results.json")["data_name"] == "web.jsonl:1 + notes.jsonl:3"
    card_recipe = re.search(r"```yaml\n(.*?)```", (tmp_path / "a/README.md").read_text(), re.DOTALL)[1]
    assert yaml.safe_load(card_recipe)["data"] == ["web.jsonl:1", "notes.jsonl:3"]
    assert str(tmp_path) not in (tmp_path / "a/results.json").read_text()


def test_a_mixture_resumes_exactly_and_only_with_its_own_shares_and_text(small_recipe, sources, tmp_path):
    web, notes = sources
    recipe = small_recipe(data=[f"{web}:1", f"{notes}:3"], report_to="tensorboard")
    train(recipe, tmp_path / "run")
    unbroken = as_if_killed(tmp_path / "run")
    with pytest.raises(ValueError, match="is not the data with which"):
        train(small_recipe(data=[f"{web}:3", f"{notes}:1"]), tmp_path / "run")
    train(recipe, tmp_path / "run")
    assert (tmp_path / "run/model.safetensors").read_bytes() == unbroken

    notes.write_text(notes.read_text().replace("Story 39", "Story 93"))
    with pytest.raises(ValueError, match="has changed since"):
        train(recipe, tmp_path / "run")


def test_each_source_supplies_validation_documents_and_no_repeat_of_them_is_trained_on(small_recipe, sources, tmp_path):
    write_stories(tmp_path / "split/train.jsonl", 20, seed=3)
    write_stories(tmp_path / "split/validation.jsonl", 9, seed=4)
    lone = write_stories(tmp_path / "in/lone.jsonl", 1, seed=5)
    data = [f"{sources[0]}:1", f"{sources[1]}:1", f"{tmp_path / 'split'}:1", f"{lone}:1"]
    split = open_split(small_recipe(data=data, eval_documents=8), tokenizer=None)

    def origins(documents):
        return sorted(document.partition(":")[0] for document in documents)

    assert origins(split.validation) == ["in/notes"] * 2 + ["in/web"] * 2 + ["split/validation"] * 2
    trained = set(split.training_sample())
    assert not trained & set(split.validation)
    assert origins(trained) == ["in/lone"] + ["in/notes"] * 38 + ["in/web"] * 78 + ["split/train"] * 20


def test_conversations_mix_with_parquet_text_that_has_empty_rows(small_recipe, tmp_path, caplog):
    caplog.set_level("INFO", "attractor_training")
    pd.DataFrame({"text": ["", *stories(10), ""]}).to_parquet(tmp_path / "text.parquet")
    data = [write_pairs(tmp_path / "pairs.jsonl"), tmp_path / "text.parquet"]
    held_out = write_pairs(tmp_path / "held_out.jsonl", [("Which bed?", "Bed 5.")])
    train(small_recipe(data=data, eval_data=held_out), tmp_path / "run")
    assert f"{len(NUMBERED) + 10} examples to train on" in caplog.text


@pytest.mark.parametrize("recipe", ["sequences", "sudoku-cpu"])
def test_a_task_that_reads_one_source_refuses_a_second(sources, recipe):
    with pytest.raises(ValueError, match="--data names 2 sources"):
        load_recipe(recipe, data=sources)


@pytest.mark.parametrize("words", [["--eval_data", "a.txt", "--eval_data", "b.txt"], ["--eval_data", "a.txt", "b.txt"]])
def test_a_flag_that_takes_one_source_refuses_a_second(attractor, words):
    done = attractor("train", "tiny", *words, "--dry_run")
    assert done.status != 0
    assert "--eval_data" in done.err and "a glob in quotes" in done.err
