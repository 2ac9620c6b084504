"""A run that starts from a trained model reads all of its data, and ends with its best weights."""

import json
import random
import re
import signal
from collections import Counter

import pytest
import torch
from transformers import AutoModelForCausalLM

from attractor_data.text.corpus import open_corpus
from attractor_data.text.split import Split
from attractor_data.tokenization.encoder import DocumentEncoder
from attractor_eval.perplexity import perplexity
from attractor_hub import load_language_model
from attractor_training.loop.best_weights import BestWeights, validation_interval
from attractor_training.recipes.loading import load_recipe
from attractor_training.tasks.text import TextTask
from attractor_training.train import train
from backbones import tiny_backbone
from conversations import write_rows
from forks import finish, start_processes
from helpers import flags, metrics, stories

SMALL = {"batch_tokens": 64, "sequence_length": 32, "mixed_precision": "no"}
IDS = torch.arange(3, 13)[None]


def write_texts(path, texts):
    return write_rows(path, [{"text": text} for text in texts])


def save_backbone(folder, tokenizer, dtype=torch.float32):
    tiny_backbone("llama", vocab_size=len(tokenizer)).to(dtype).save_pretrained(folder)
    tokenizer.save_pretrained(folder)
    return folder


def loss_of(folder, texts):
    return perplexity(*load_language_model(str(folder)), texts)["loss"]


def logits(folder):
    return load_language_model(str(folder))[0](IDS).logits.detach()


@pytest.fixture
def backbone(tmp_path, tokenizer):
    return save_backbone(tmp_path / "backbone", tokenizer)


@pytest.fixture
def overfitting(trained_folder, tmp_path):
    """The fields of a run that first learns the words of its four documents, and then the documents by heart."""
    data = write_texts(tmp_path / "train.jsonl", stories(4))
    validation = write_texts(tmp_path / "held-out.jsonl", stories(4, seed=1))
    rates = {"learning_rate": 0.03, "muon_learning_rate": 0.03}
    fields = {"init_from": trained_folder, "data": data, "eval_data": validation, "num_train_epochs": 100}
    return SMALL | rates | fields | {"solver_max_iter": 3}


def test_by_default_every_token_is_read_and_the_time_is_told_first(
    attractor, backbone, tokenizer, tmp_path, monkeypatch
):
    texts = [" ".join(stories(count, seed=count)) for count in (1, 2, 3, 25)]  # Far from equal in length.
    data = write_texts(tmp_path / "a.jsonl", texts)
    read = Counter()
    next_batch = TextTask.next_batch

    def counting(task):
        batch = next_batch(task)
        read.update(token for part in batch.micro_batches for token in part["input_ids"].flatten().tolist())
        return batch

    monkeypatch.setattr(TextTask, "next_batch", counting)
    monkeypatch.setattr("attractor_training.loop.steps.rehearse_step", lambda *_: 100.0)
    command = ["train", "pretrained", *flags(SMALL | {"backbone": backbone, "data": data})]
    done = attractor(*command, "--output_dir", tmp_path / "run")

    training = filter(Split.hold_out(open_corpus(str(data)), 1).is_training, texts)
    expected = Counter(token for text in training for token in DocumentEncoder(tokenizer).framed(text))
    assert not expected - read and read.total() - expected.total() < 64
    steps = len(metrics(tmp_path / "run"))
    minutes = re.search(rf"Training for {steps} step\(s\) will take about (\d+) minutes", done.err)[1]
    assert int(minutes) == pytest.approx(100 * steps / 60, abs=1)
    assert re.search(rf"(?m)^steps +{steps}$", attractor(*command, "--dry_run").out)


def test_a_run_stops_once_it_overfits_and_saves_its_best_weights(overfitting, trained_folder, tmp_path):
    results = train(load_recipe("finetune", **overfitting), tmp_path / "run")
    losses = {row["step"]: row["eval_loss"] for row in metrics(tmp_path / "run") if "eval_loss" in row}
    best_step = min(losses, key=losses.get)
    assert sum(step > best_step for step in losses) == 5 and results["best_step"] == best_step
    saved = loss_of(tmp_path / "run", stories(4, seed=1))
    assert saved == pytest.approx(losses[best_step], abs=1e-4)
    assert saved == pytest.approx(results["validation"]["metrics"]["loss"], abs=1e-4)
    assert saved < loss_of(trained_folder, stories(4, seed=1))


@pytest.mark.slow
def test_sharded_processes_save_their_best_weights_too(overfitting, tmp_path):
    given = flags(overfitting | {"fsdp": True, "output_dir": tmp_path / "run"})
    finish(start_processes(2, "-m", "attractor_training", "finetune", *given))
    losses = [row["eval_loss"] for row in metrics(tmp_path / "run") if "eval_loss" in row]
    assert loss_of(tmp_path / "run", stories(4, seed=1)) == pytest.approx(min(losses), abs=1e-4)
    assert min(losses) < losses[-1]


def test_a_run_that_only_harms_the_model_saves_the_one_that_it_began_with(trained_folder, tmp_path, caplog):
    rng = random.Random(0)
    noise = write_texts(tmp_path / "a.jsonl", ["".join(rng.choices("#%@", k=200)) for _ in range(8)])
    fields = {"data": noise, "eval_data": "python-reference", "eval_documents": 1, "max_steps": 3}
    train(load_recipe("tiny", **SMALL, **fields, init_from=trained_folder), tmp_path / "run")
    assert torch.equal(logits(tmp_path / "run"), logits(trained_folder))
    assert "the one that the run began with" in caplog.text


def test_ctrl_c_leaves_the_best_model_and_the_run_resumes_to_the_same_end(
    overfitting, attractor, tmp_path, monkeypatch
):
    command = ["train", "finetune", *flags(overfitting), "--output_dir"]
    assert attractor(*command, tmp_path / "unbroken").status == 0
    last_step = metrics(tmp_path / "unbroken")[-1]["step"]
    with monkeypatch.context() as patch:
        patch.setattr(TextTask, "finish_step", lambda _, step: step == last_step - 2 and signal.raise_signal(2))
        assert attractor(*command, tmp_path / "run").status == 130
    assert AutoModelForCausalLM.from_pretrained(tmp_path / "run")
    assert loss_of(tmp_path / "run", stories(4, seed=1)) <= loss_of(tmp_path / "unbroken", stories(4, seed=1))
    assert attractor(*command, tmp_path / "run").status == 0
    assert metrics(tmp_path / "run")[-1]["step"] == last_step
    assert torch.equal(logits(tmp_path / "run"), logits(tmp_path / "unbroken"))


def test_a_small_gain_survives_merging_lora_into_a_backbone_in_half_precision(tokenizer, corpus_file, tmp_path):
    backbone = save_backbone(tmp_path / "half", tokenizer, torch.bfloat16)
    validation = write_texts(tmp_path / "b.jsonl", stories(2, seed=1))
    fields = {"backbone": backbone, "data": corpus_file, "eval_data": validation, "max_steps": 4}
    recipe = load_recipe("pretrained", **SMALL, **fields, backbone_learning_rate=1e-5, num_attractor_layers=0)
    validated = train(recipe, tmp_path / "run")["validation"]["metrics"]["loss"]
    before = loss_of(backbone, stories(2, seed=1))
    assert before - loss_of(tmp_path / "run", stories(2, seed=1)) == pytest.approx(before - validated, rel=0.02)
    assert validated < before


@pytest.mark.parametrize("name", ["60m", "140m", "370m", "770m", "paper-tiny", "sudoku-7m"])
def test_the_papers_recipes_keep_their_length_and_their_last_weights(name):
    assert not load_recipe(name).keeps_best and not load_recipe(name).early_stopping_patience


def test_a_plateau_counts_only_after_the_first_epoch_and_harm_counts_at_once():
    best = BestWeights()
    counts = []
    history = [(3.0, True), (3.1, True), (2.0, True), (2.5, True), (2.5, False), (float("nan"), False), (1.9, False)]
    for step, (error, has_unread_data) in enumerate(history):
        best.consider(step, error, {}, {"weight": torch.tensor(step)}, has_unread_data)
        counts.append((best.validations_without_gain, int(best.weights["weight"])))
    assert counts == [(0, 0), (1, 0), (0, 2), (0, 2), (1, 2), (2, 2), (0, 6)]


@pytest.mark.parametrize(
    ("steps", "epoch_steps", "validation_steps", "interval"),
    [(5, 5, 1, 1), (460, 460, 7, 46), (2000, 20, 1, 5), (10**6, 10**6, 9, 500), (100, 100, 900, 25)],
)
def test_validations_are_paced_by_the_run_the_epoch_and_their_cost(steps, epoch_steps, validation_steps, interval):
    assert validation_interval(steps, epoch_steps, validation_steps) == interval


@pytest.mark.parametrize("recipe", ["tiny", "transformer-tiny"])
def test_a_run_that_ends_exactly_at_chance_has_diverged(attractor, corpus_file, tmp_path, recipe):
    fields = SMALL | {"data": corpus_file, "vocab_size": 300, "max_steps": 6, "shuffle_tokens": 0}
    done = attractor("train", recipe, *flags(fields), "--learning_rate", 1e15, "--output_dir", tmp_path / "run")
    assert done.status == 1 and "diverged" in done.err
    assert json.loads((tmp_path / "run/results.json").read_text())["diverged"]


def test_a_finished_run_with_lora_merged_in_still_checks_its_data(attractor, backbone, corpus_file, tmp_path):
    fields = SMALL | {"backbone": backbone, "data": corpus_file, "max_steps": 1, "output_dir": tmp_path / "run"}
    command = ["train", "pretrained", *flags(fields)]
    assert attractor(*command).status == 0
    again = attractor(*command)
    assert again.status == 0 and "finished already" in again.err and "Could not check" not in again.err
    write_texts(corpus_file, stories(120, seed=1))
    assert "has changed since" in attractor(*command).err


def test_a_validation_split_is_scored_whole_as_eval_data_is(backbone, tmp_path):
    (tmp_path / "data").mkdir()
    long_text = " ".join(stories(15, seed=1))
    write_texts(tmp_path / "data/train.jsonl", stories(9))
    write_texts(tmp_path / "data/validation.jsonl", [long_text])
    recipe = load_recipe("pretrained", **SMALL, backbone=backbone, data=tmp_path / "data", max_steps=1)
    validated = train(recipe, tmp_path / "run")["validation"]["metrics"]["loss"]
    assert len(long_text) > recipe.eval_characters
    assert validated == pytest.approx(loss_of(tmp_path / "run", [long_text]), abs=1e-5)
