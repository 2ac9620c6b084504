import json
import math
import shutil
from statistics import fmean, stdev
from unittest.mock import patch

import pytest

from attractor_training.loop.steps import Loop
from attractor_training.studies.catalog import STUDIES
from backbones import tiny_backbone
from forks import finish, start_processes
from helpers import SMALL_BASELINE_RUN, flags, metrics, snapshot
from puzzles import sudoku_texts


@pytest.fixture
def arguments(corpus_file, tmp_path):
    small = flags(SMALL_BASELINE_RUN | {"save_steps": 0})
    return lambda name, *more: ["study", name, "--data", corpus_file, "--output_dir", tmp_path / "out", *small, *more]


def runs(folder, name):
    return json.loads((folder / "out" / f"{name}-tiny.json").read_text())["runs"]


def test_a_study_reports_what_its_runs_recorded(attractor, arguments, tmp_path):
    result = attractor(*arguments("scaling", "--seeds", 1, 2))
    out = tmp_path / "out"
    assert result.out == (out / "scaling-tiny.md").read_text() and (out / "scaling-tiny.png").stat().st_size > 5000
    for label, folder in {
        "Transformer": "transformer-tiny",
        "Parcae": "parcae-tiny",
        "Attractor": "paper-tiny",
    }.items():
        losses = [metrics(out / folder / f"seed-{seed}")[-1]["eval_loss"] for seed in (1, 2)]
        assert (
            f"| {label} | 2 | {fmean(losses):.3f} ± {stdev(losses):.3f} | {math.exp(fmean(losses)):.1f}" in result.out
        )
    plain, looped = (runs(tmp_path, "scaling")[label]["1"] for label in ("Transformer", "Parcae"))
    assert plain["parameters"] - plain["parameters_without_embeddings"] == 300 * 16
    assert plain["flops"] == 6 * 128 * 3 * (3 * (24 * 16**2 + 2 * 32 * 16) + 2 * 16 * 300)
    assert plain["counter_ratio"] == pytest.approx(1) == looped["counter_ratio"]
    assert looped["peak_bytes"] > plain["peak_bytes"] and looped["loss_at_1"] != looped["loss"]

    before = snapshot(out / "paper-tiny")
    attractor("eval", "perplexity", out / "paper-tiny/seed-1", "--data", tmp_path / "corpus.jsonl", "--record")
    assert "corpus.jsonl, perplexity" in attractor(*arguments("init", "--seeds", 1)).out
    shared = [file for file in before if file.suffix == ".safetensors"]
    assert shared and all(snapshot(out / "paper-tiny")[file] == before[file] for file in shared)


def test_a_stopped_study_resumes_to_the_same_figures(attractor, arguments, tmp_path):
    def figures():
        return [(r["1"]["loss"], r["1"]["flops"]) for r in runs(tmp_path, "backward").values()]

    command = arguments("backward", "--seeds", 1, "--solver_max_iter", 2, "--adjoint_max_iter", 3, "--save_steps", 2)
    attractor(*command)
    expected, calls, step = figures(), [], Loop._step
    assert len(set(expected)) == 4
    shutil.rmtree(tmp_path / "out")

    def failing_step(loop):
        calls.append(1)
        if len(calls) == 10:
            raise KeyboardInterrupt
        return step(loop)

    with patch.object(Loop, "_step", failing_step):
        assert attractor(*command).status == 130
        assert attractor(*command).status == 0
    assert figures() == expected and len(calls) == 4 * 6 + 2  # the step that failed, and one since the checkpoint


def test_the_transformer_at_equal_flops_is_within_half_a_step(attractor, arguments, tmp_path):
    assert attractor(*arguments("tuned", "--seeds", 1)).status == 0
    ours, same_tokens, same_flops = (row["1"] for row in runs(tmp_path, "tuned").values())
    assert abs(same_flops["flops"] - ours["flops"]) <= same_tokens["flops"] / 6 / 2
    assert same_flops["steps"] > same_tokens["steps"] == ours["steps"]


def test_a_run_that_diverges_is_reported_and_the_rest_go_on(attractor, arguments):
    step = Loop._step

    def diverging_step(loop):
        if loop.recipe.model.get("injection") == "none":
            raise FloatingPointError("not finite")
        return step(loop)

    with patch.object(Loop, "_step", diverging_step):
        result = attractor(*arguments("injection", "--seeds", 1, "--solver_max_iter", 2, "--max_steps", 2))
    assert result.status == 0 and "| none | 0 (1 diverged) |" in result.out and "| add | 1 |" in result.out


def test_the_grid_study_scores_the_test_files(attractor, tmp_path):
    (tmp_path / "few.txt").write_text("\n".join(question for question, _ in sudoku_texts()[:2]))
    small = {"max_steps": 2, "batch_puzzles": 2, "train_puzzles": 7, "eval_puzzles": 1, "max_calls": 21, "seeds": 1}
    result = attractor(
        "study", "grids", "--output_dir", tmp_path / "out", "--test_data", tmp_path / "few.txt", *flags(small)
    )
    assert result.status == 0 and "few.txt" in result.out
    assert [row["1"]["recorded"] for row in runs(tmp_path, "grids").values()] == [{"few.txt, accuracy": 0}] * 4


def test_the_three_grid_loops_get_equal_flops_and_each_its_better_rate(attractor, tmp_path):
    small = {"train_flops": 3e8, "batch_puzzles": 1, "train_puzzles": 7, "eval_puzzles": 1, "max_calls": 33, "seeds": 1}
    small |= {"hidden_size": 16, "intermediate_size": 16, "size": "small", "test_data": "generated"}
    assert not attractor("study", "grids", "--output_dir", tmp_path, *flags(small)).status
    rows = json.loads((tmp_path / "grids-small.json").read_text())["runs"]
    for row, name in zip(rows.values(), ("sudoku-small", "authors-sudoku-small", "trm-sudoku-small"), strict=True):
        run, folders = row["1"], {1: name, 0.4: f"{name},rates=x0.4"}
        tried = {k: json.loads((tmp_path / folders[k] / "seed-1/results.json").read_text()) for k in folders}
        assert run["cell_accuracy"] == max(each["validation"]["metrics"]["cell_accuracy"] for each in tried.values())
        assert tried[0.4]["recipe"]["muon_learning_rate"] == 0.4 * tried[1]["recipe"]["muon_learning_rate"]
        assert 3e8 <= run["flops"] < 4e8 and "generated, solver_converged" in run["recorded"]


def test_a_study_runs_on_two_processes(arguments):
    printed = finish(start_processes(2, "-m", "attractor_cli", *arguments("scaling", "--seeds", 1, "--max_steps", 2)))
    assert all(f"| {label} | 1 |" in printed for label in ("Transformer", "Parcae", "Attractor"))


@pytest.mark.parametrize("name", STUDIES)
def test_every_size_of_every_study_can_be_planned(attractor, name, tmp_path):
    tiny_backbone("llama").save_pretrained(tmp_path)
    backbone = ["--backbone", tmp_path] * (name in ("pretrained", "liars", "worked-examples"))
    backbone += ["--data", "rooms"] * (name == "worked-examples")
    result = attractor("study", name, "--size", *STUDIES[name].sizes, *backbone, "--dry_run")
    assert result.status == 0 and result.out.count("parameters") >= 2 * len(STUDIES[name].sizes)


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["deq", "--size", "140m"], "Choose from tiny, 60m"),
        (["backward", "--gradient", "phantom"], "cannot be set for a whole study"),
        (["scaling", "--seed", "1"], "Use --seeds"),
        (["scaling", "--solver_tol", "0.1"], "for a baseline"),
        (["scaling", "--test_data", "x.txt"], "is for puzzles"),
        (["init", "--injection", "none"], "only by solver_init"),
    ],
)
def test_a_bad_study_is_refused_before_anything_is_trained(attractor, arguments, tmp_path, words, message):
    result = attractor(*arguments(*words))
    assert result.status == 1 and message in result.err and not (tmp_path / "out").exists()


def test_on_repeated_text_each_side_gets_its_best_decay_and_the_same_flops(attractor, corpus_file, tmp_path):
    small = {name: value for name, value in SMALL_BASELINE_RUN.items() if name not in ("hidden_size", "max_steps")}
    small |= {"num_train_epochs": 0.3, "save_steps": 0, "dataloader_num_workers": 0, "seeds": 1}
    grid = patch.multiple("attractor_training.studies.variants", _REPEATED_WIDTHS=(16,), _REPEATED_DECAYS=(30, 0))
    with grid, patch("attractor_training.studies.recipe_figures.plot"):
        result = attractor("study", "repeated", "--data", corpus_file, "--output_dir", tmp_path / "out", *flags(small))
    assert result.status == 0, result.err
    ours, plain = (row["1"] for row in runs(tmp_path, "repeated").values())
    assert ours["weight_decay"] == plain["weight_decay"] == 0
    assert plain["loss"] == plain["tuning"]["0"] < plain["tuning"]["30"]
    assert plain["steps"] > ours["steps"]
    assert abs(plain["flops"] - ours["flops"]) <= 1.5 * plain["flops"] / plain["steps"]
