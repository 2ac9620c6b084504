import json
import math
import os
import resource
import shutil
import signal
from contextlib import contextmanager

import pytest
import torch
from accelerate import Accelerator
from filelock import FileLock
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from transformers import AutoTokenizer

from attractor_data.errors import TrainingInterrupted
from attractor_training.loop.hardware import own_accelerator_state
from attractor_training.recipes.loading import load_recipe
from attractor_training.tasks.text import TextTask
from attractor_training.train import train
from helpers import SMALL_RUN, flags, metrics, snapshot
from modeling_attractor import AttractorForCausalLM


def weights(folder):
    return (folder / "model.safetensors").read_bytes()


def checkpoint_names(folder):
    return sorted(path.name for path in (folder / "checkpoints").iterdir())


@contextmanager
def on_each_loss(action):
    """`action(call number, loss)` returns the loss to use."""
    original, calls = TextTask.loss, []

    def loss(self, model, micro_batch):
        calls.append(1)
        value, statistics = original(self, model, micro_batch)
        return action(len(calls), value), statistics

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(TextTask, "loss", loss)
        yield


def signalled(step, number=signal.SIGTERM):
    return on_each_loss(lambda call, loss: (call == step and os.kill(os.getpid(), number)) or loss)


@pytest.fixture
def unbroken(small_recipe, tmp_path):
    train(small_recipe(), tmp_path / "unbroken")
    return tmp_path / "unbroken"


@pytest.fixture
def stopped(small_recipe, tmp_path):
    """Checkpoints at steps 2 and 3, of 6."""
    with signalled(3), pytest.raises(TrainingInterrupted):
        train(small_recipe(), tmp_path / "run")
    return tmp_path / "run"


def test_a_run_learns_and_records_what_it_did(trained_folder):
    rows = metrics(trained_folder)
    assert [row["step"] for row in rows] == list(range(1, 121))
    assert rows[-1]["eval_loss"] < rows[0]["loss"] - 1.5
    assert rows[-1]["tokens"] == 120 * 576 and rows[-1]["tokens_per_second"] > 0
    assert rows[-1]["solver_iterations"] > 1 and rows[-1]["eval_solver_converged"] > 0.99
    recent = rows[-20:]
    bytes_a_token = rows[-1]["eval_loss"] / math.log(2) / rows[-1]["eval_bits_per_byte"]
    assert sum(r["loss"] / math.log(2) / r["bits_per_byte"] for r in recent) / 20 == pytest.approx(
        bytes_a_token, rel=0.2
    )
    assert json.loads((trained_folder / "run.json").read_text())["starts"][0]["versions"]["torch"].startswith("2.")
    assert load_recipe(trained_folder / "recipe.yaml").model["solver_tol"] == 1e-3


def test_accumulation_does_not_change_what_is_trained(unbroken, small_recipe, tmp_path):
    train(small_recipe(per_device_train_batch_size=3, activation_checkpointing=True), tmp_path / "run")
    for name in ("loss", "grad_norm"):
        assert metrics(tmp_path / "run")[0][name] == pytest.approx(metrics(unbroken)[0][name], rel=1e-5)


@pytest.mark.parametrize("number", [signal.SIGTERM, signal.SIGINT])
def test_a_signal_saves_and_the_same_command_resumes_exactly(attractor, corpus_file, unbroken, tmp_path, number):
    command = ["train", "tiny", "--data", corpus_file, "--output_dir", tmp_path / "run", *flags(SMALL_RUN)]
    with signalled(3, number):
        assert attractor(*command).status == 128 + number
    assert checkpoint_names(tmp_path / "run") == ["step-000002", "step-000003"]
    assert not (tmp_path / "run/config.json").exists()
    AttractorForCausalLM.from_pretrained(tmp_path / "run/checkpoints/step-000003")

    result = attractor(*command)
    assert result.status == 0 and "Resuming from step 3" in result.err
    assert weights(tmp_path / "run") == weights(unbroken)
    assert checkpoint_names(tmp_path / "run") == ["step-000004", "step-000006"]


def test_random_starts_and_probes_resume_exactly_too(small_recipe, tmp_path):
    recipe = small_recipe(solver_init="gaussian", jacobian_penalty=0.1, mixed_precision="bf16", eval_steps=2)
    train(recipe, tmp_path / "unbroken")
    with signalled(3), pytest.raises(TrainingInterrupted):
        train(recipe, tmp_path / "run")
    train(load_recipe(tmp_path / "run/recipe.yaml"), tmp_path / "run")
    assert weights(tmp_path / "run") == weights(tmp_path / "unbroken")


def test_a_finished_run_is_left_as_it_is(unbroken, small_recipe):
    before = {path: content for path, (content, _) in snapshot(unbroken).items()}
    train(small_recipe(), unbroken)
    assert {path: content for path, (content, _) in snapshot(unbroken).items()} == before


def test_another_recipe_or_other_data_is_refused(stopped, small_recipe, corpus_file):
    before = snapshot(stopped)
    with pytest.raises(ValueError, match="different recipe: seed was 42, now 1"):
        train(small_recipe(seed=1), stopped)
    with corpus_file.open("a") as file:
        file.write('{"text": "one more"}\n')
    with pytest.raises(ValueError, match="has changed since"):
        train(small_recipe(), stopped)
    assert snapshot(stopped) == before


def test_a_folder_with_other_files_or_a_live_run_is_refused(stopped, small_recipe, tmp_path):
    with pytest.raises(FileExistsError, match="not empty"):
        train(small_recipe(), tmp_path)
    with FileLock(stopped / ".lock"), pytest.raises(OSError, match="Another run"):
        train(small_recipe(), stopped)


@pytest.mark.parametrize("file", ["model.safetensors", "training_state.pt", "manifest.json", "tokenizer.json"])
def test_a_damaged_newest_checkpoint_falls_back_with_a_warning(attractor, stopped, unbroken, file):
    damaged = stopped / "checkpoints/step-000003" / file
    damaged.write_bytes(damaged.read_bytes()[:-40] + bytes(40))
    with (stopped / "metrics.jsonl").open("a") as log:
        log.write('{"step": 4, "lo')
    result = attractor("train", stopped / "recipe.yaml", "--output_dir", stopped)
    assert "step-000003 is damaged" in result.err and "Resuming from step 2" in result.err
    assert weights(stopped) == weights(unbroken)
    assert [row["step"] for row in metrics(stopped)] == [1, 2, 3, 4, 5, 6]
    assert "step-000003.damaged" in checkpoint_names(stopped)


def test_with_no_whole_checkpoint_left_the_run_is_not_silently_restarted(stopped, small_recipe):
    for checkpoint in (stopped / "checkpoints").iterdir():
        (checkpoint / "model.safetensors").unlink()
    with pytest.raises(ValueError, match="Every checkpoint"):
        train(small_recipe(), stopped)
    shutil.rmtree(stopped / "checkpoints")
    assert train(small_recipe(), stopped)["totals"]["steps"] == 6


def test_a_checkpoint_from_a_newer_format_is_not_taken_for_damage(stopped, small_recipe):
    (stopped / "checkpoints/step-000003/manifest.json").write_text('{"format_version": 2}')
    with pytest.raises(ValueError, match="Upgrade"):
        train(small_recipe(), stopped)


@pytest.mark.parametrize("file", ["model.safetensors", "training_state.pt"])
def test_a_full_disk_leaves_the_last_good_checkpoint_whole(stopped, unbroken, small_recipe, file):
    before, limits = snapshot(stopped / "checkpoints"), resource.getrlimit(resource.RLIMIT_FSIZE)
    size = (stopped / "checkpoints/step-000003" / file).stat().st_size
    try:
        # Writes fail part of the way through, as they do on a full disk.
        resource.setrlimit(resource.RLIMIT_FSIZE, (size - 1000, limits[1]))
        with pytest.raises(OSError, match="Could not save step 4.*Earlier checkpoints are whole"):
            train(small_recipe(save_total_limit=1), stopped)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert snapshot(stopped / "checkpoints") == before
    train(small_recipe(), stopped)
    assert weights(stopped) == weights(unbroken)


def test_a_non_finite_step_is_skipped_counted_and_never_saved(small_recipe, tmp_path):
    with on_each_loss(lambda call, loss: loss * math.nan if call == 4 else loss):
        results = train(small_recipe(residual_penalty=0), tmp_path / "run")
    rows = metrics(tmp_path / "run")
    assert [row["skipped_steps"] for row in rows] == [0, 0, 0, 1, 1, 1] and results["skipped_steps"] == 1
    assert rows[3]["loss"] is None and math.isfinite(rows[-1]["eval_loss"])
    assert checkpoint_names(tmp_path / "run") == ["step-000002", "step-000006"]


def test_a_run_of_non_finite_steps_stops_training(small_recipe, tmp_path):
    broken = on_each_loss(lambda call, loss: loss * math.inf if call > 2 else loss)
    with broken, pytest.raises(FloatingPointError, match="3 steps in a row, up to step 5"):
        train(small_recipe(max_skipped_steps=3), tmp_path / "run")
    assert checkpoint_names(tmp_path / "run") == ["step-000002"] and not (tmp_path / "run/config.json").exists()


def test_a_corpus_too_small_for_one_batch_is_named_and_leaves_no_folder(attractor, tmp_path):
    (tmp_path / "few.jsonl").write_text('{"text": "one"}\n{"text": "two"}\n')
    result = attractor("train", "tiny", "--data", tmp_path / "few.jsonl", "--output_dir", tmp_path / "run")
    assert result.status == 1 and "few.jsonl is too small" in result.err and "lower --batch_tokens" in result.err
    assert not (tmp_path / "run").exists()


def test_an_existing_tokenizer_sets_the_vocabulary(corpus_file, trained_folder, tokenizer, tmp_path):
    run = {name: value for name, value in SMALL_RUN.items() if name != "vocab_size"}
    train(load_recipe("tiny", data=corpus_file, tokenizer=trained_folder, **run), tmp_path / "run")
    assert AttractorForCausalLM.from_pretrained(tmp_path / "run").config.vocab_size == 384
    assert AutoTokenizer.from_pretrained(tmp_path / "run").get_vocab() == tokenizer.get_vocab()
    with pytest.raises(ValueError, match="384 tokens, more than the model's 300"):
        train(load_recipe("tiny", data=corpus_file, tokenizer=trained_folder, **SMALL_RUN), tmp_path / "other")


def test_tensorboard_is_off_unless_asked_for(unbroken, small_recipe, tmp_path):
    assert not list(unbroken.rglob("events.*"))
    train(small_recipe(report_to="tensorboard"), tmp_path / "run")
    logged = EventAccumulator(str(tmp_path / "run/logs")).Reload().Scalars("loss")
    assert [event.value for event in logged] == pytest.approx([row["loss"] for row in metrics(tmp_path / "run")])


@pytest.mark.skipif(not shutil.which("g++"), reason="torch.compile needs a C++ compiler on a CPU")
def test_compiled_layers_train_like_eager_ones(small_recipe, tmp_path, monkeypatch):
    # Validation is traced too, but generating code for it would take as long again.
    monkeypatch.setattr(TextTask, "validate", torch.compiler.set_stance(force_backend="eager")(TextTask.validate))
    options = {"gradient": "neumann", "max_steps": 3, "train_solver_tol": 0, "train_solver_max_iter": 3}
    options |= {"num_backbone_layers": 0}  # an attractor's layer has every operation of the backbone's
    train(small_recipe(**options), tmp_path / "eager")
    torch._dynamo.utils.counters.clear()
    # Finding the CPU's vector instructions, and their headers, would be most of the time spent in the C++ compiler.
    with torch._inductor.config.patch({"cpp.vec_isa_ok": False, "compile_threads": 1}):
        train(small_recipe(**options, torch_compile=True), tmp_path / "compiled")
    assert torch._dynamo.utils.counters["stats"]["unique_graphs"] >= 3
    assert not torch._dynamo.utils.counters["graph_break"]
    for name in ("loss", "grad_norm"):
        expected = [row[name] for row in metrics(tmp_path / "eager")]
        assert [row[name] for row in metrics(tmp_path / "compiled")] == pytest.approx(expected, rel=1e-3)


def test_a_run_leaves_accelerate_and_the_compiler_as_it_found_them(small_recipe, tmp_path, monkeypatch):
    def settings():
        return torch._functorch.config.donated_buffer, torch._dynamo.config.recompile_limit

    during, before = [], settings()
    monkeypatch.setattr(torch.nn.Module, "compile", lambda _: during.append(settings()))
    with own_accelerator_state():
        users = Accelerator(cpu=True, mixed_precision="bf16", gradient_accumulation_steps=3)
        train(small_recipe(max_steps=1, torch_compile=True), tmp_path / "run")
        assert (users.mixed_precision, users.gradient_accumulation_steps) == ("bf16", 3)
    assert settings() == before and during == [(False, 32)] * 2
