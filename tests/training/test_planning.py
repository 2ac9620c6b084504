"""What `--dry_run` estimates, and what `--measure` times."""

import re

import pytest
import torch

from attractor_training.loop.counters import counted_flops
from attractor_training.recipes import duration, timing
from attractor_training.recipes.loading import load_recipe
from attractor_training.recipes.memory import device_gigabytes
from attractor_training.recipes.plan import describe, plan
from attractor_training.train import train
from backbones import tiny_backbone
from conversations import NUMBERED, write_pairs
from helpers import SMALL_RUN, flags, metrics


def line(text, name):
    return re.search(rf"(?m)^{name} +(.*)", text)[1]


def test_a_large_run_is_told_its_hours_download_disk_and_tokenizer(trained_folder):
    text, hours = describe(load_recipe("140m"), 8, "bf16"), plan(load_recipe("140m"), 8)["flops"] / 300e12 / 8 / 3600
    assert f"about {hours:.1f} hours (estimated" in line(text, "time")
    assert "about 32.5 GB (estimated" in line(text, "download")  # 11.4B tokens, where 10B are 28.5 GB
    assert "1,000,000,000 characters" in line(text, "tokenizer") and "10.0 GB on each machine" in line(text, "disk")
    assert not re.search(
        "download|tokenizer", describe(load_recipe("tiny", data="a.txt", tokenizer=trained_folder), 1, "no")
    )


def test_a_gpu_is_asked_for_its_free_memory(monkeypatch):
    monkeypatch.setattr(torch.cuda, "mem_get_info", lambda _: (7e10, 8e10))
    assert device_gigabytes(load_recipe("140m"), torch.device("cuda", 0)) == 70


def test_the_disk_estimate_covers_what_a_run_writes(small_recipe, tmp_path):
    recipe = small_recipe(hidden_size=256, save_total_limit=2, max_steps=4, train_solver_max_iter=1, solver_max_iter=1)
    train(recipe, tmp_path / "run")
    sizes = {file: file.stat().st_size for file in (tmp_path / "run").rglob("*")}
    peak = sum(sizes.values()) + sum(size for file, size in sizes.items() if file.parent.name == "step-000004")
    assert peak < 1e6 * float(re.search(r"up to (\d+) MB", line(describe(recipe, 1, "no"), "disk"))[1]) < 1.6 * peak


@pytest.fixture
def fine_tuning(tokenizer, tmp_path):
    tiny_backbone("llama", vocab_size=len(tokenizer)).save_pretrained(tmp_path / "backbone")
    tokenizer.save_pretrained(tmp_path / "backbone")
    questions = write_pairs(tmp_path / "questions.jsonl", NUMBERED[:9])
    fields = {"backbone": tmp_path / "backbone", "data": questions, "num_train_epochs": 1, "batch_tokens": 128}
    return fields | {"solver_tol": 0, "solver_max_iter": 2, "per_device_train_batch_size": 2, "mixed_precision": "no"}


def test_the_time_of_fine_tuning_is_that_of_its_steps_updates_and_validations(fine_tuning, tmp_path, monkeypatch):
    recipe = load_recipe("pretrained", **fine_tuning)
    real_flops = counted_flops(lambda: train(recipe, tmp_path / "run"))
    # On this device, the run's arithmetic would take 50 seconds.
    monkeypatch.setattr(duration, "_matmul_flops_per_second", lambda *_: real_flops / 50 / duration._MATMUL_EFFICIENCY)
    told = describe(recipe, 1, "no")
    assert 35 < float(re.match(r"about (\d+) seconds on 1 x cpu", line(told, "time"))[1]) < 70
    assert int(line(told, "steps")) == len(metrics(tmp_path / "run"))


def test_small_micro_batches_take_time_however_fast_the_device_computes(fine_tuning, monkeypatch):
    monkeypatch.setattr(duration, "_matmul_flops_per_second", lambda *_: 1e15)
    fields = fine_tuning | {"num_train_epochs": 200, "batch_tokens": 4096, "eval_steps": 0}

    def seconds(rows):
        told = describe(load_recipe("pretrained", **fields | {"per_device_train_batch_size": rows}), 1, "no")
        return float(re.match(r"about ([\d.]+) seconds", line(told, "time"))[1])

    assert seconds(1) == pytest.approx(8 * seconds(8), rel=0.15) and seconds(8) > 0


@pytest.fixture
def each_part_takes_a_second(monkeypatch):
    monkeypatch.setattr(timing, "seconds_of", lambda action, _: (action(), 1.0)[1])


@pytest.mark.parametrize(("processes", "seconds"), [(1, 5), (2, 3)])
def test_a_measured_step_is_its_micro_batches_and_one_update(
    attractor, each_part_takes_a_second, monkeypatch, processes, seconds
):
    monkeypatch.setenv("WORLD_SIZE", str(processes))
    fields = SMALL_RUN | {"per_device_train_batch_size": 1, "data": "nobody/nothing"}
    told = line(attractor("train", "tiny", *flags(fields), "--dry_run", "--measure").out, "measured")
    assert told.startswith(f"{seconds} s a step on {processes} x cpu") and f"about {6 * seconds} seconds in all" in told


def test_a_measured_step_of_questions_has_all_their_micro_batches(attractor, each_part_takes_a_second, fine_tuning):
    fields = fine_tuning | {"num_train_epochs": 3, "batch_tokens": 4096}
    told = line(attractor("train", "pretrained", *flags(fields), "--dry_run", "--measure").out, "measured")
    # An epoch is one step, whose eight questions make four micro-batches.
    assert told.startswith("5 s a step") and "about 15 seconds in all" in told


def test_every_kind_of_run_can_be_measured(attractor, each_part_takes_a_second, tokenizer, tmp_path):
    tiny_backbone("llama", vocab_size=len(tokenizer)).save_pretrained(tmp_path)
    tokenizer.save_pretrained(tmp_path)
    for recipe in (
        "cups --batch_tokens 64 --max_length 4 --eval_lengths 4 --eval_sequences 4",
        "sudoku-guessing --train_puzzles 4 --eval_puzzles 1 --batch_puzzles 2 --sudoku_clues 60",
        "parcae-tiny --batch_tokens 16 --sequence_length 16",
        f"pretrained --backbone {tmp_path} --batch_tokens 64",
    ):
        done = attractor("train", *recipe.split(), "--dry_run", "--measure")
        assert "measured      2 s a step" in done.out, done.err
    assert "Give --dry_run too" in attractor("train", "cups", "--measure").err
