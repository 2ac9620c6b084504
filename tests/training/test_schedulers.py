"""What a run meets under a scheduler: signals, time, moved data, a full disk and too little memory."""

import itertools
import os
import shutil
import signal
import subprocess
from types import SimpleNamespace

import pytest
import torch
from torch.distributed.launcher.api import LaunchConfig

from attractor_data.errors import TrainingInterrupted
from attractor_hub.records import read_record
from attractor_training.loop import autosave
from attractor_training.recipes.loading import load_recipe
from attractor_training.recipes.plan import plan
from attractor_training.tasks.text import TextTask
from attractor_training.train import train
from forks import finish, start_processes
from helpers import ROOT, SMALL_RUN, as_if_killed, flags, metrics


def saved_steps(run):
    return sorted(int(path.name[5:]) for path in run.glob("checkpoints/step-*"))


def signal_after_step(monkeypatch, number, step):
    monkeypatch.setattr(TextTask, "finish_step", lambda _, done: done == step and signal.raise_signal(number))


@pytest.fixture
def hangup_handler():
    before = signal.signal(signal.SIGHUP, signal.SIG_DFL)
    yield
    signal.signal(signal.SIGHUP, before)


@pytest.mark.parametrize("number", [signal.SIGUSR1, signal.SIGHUP])
def test_a_schedulers_signal_saves_and_stops(small_recipe, tmp_path, monkeypatch, hangup_handler, number):
    signal_after_step(monkeypatch, number, 3)
    with pytest.raises(TrainingInterrupted, match=number.name):
        train(small_recipe(save_steps=0), tmp_path / "run")
    assert saved_steps(tmp_path / "run") == [3]


def test_under_nohup_a_hangup_stays_ignored(small_recipe, tmp_path, monkeypatch, hangup_handler):
    signal.signal(signal.SIGHUP, signal.SIG_IGN)
    signal_after_step(monkeypatch, signal.SIGHUP, 3)
    assert train(small_recipe(), tmp_path / "run")["totals"]["steps"] == 6


KILLED_WHILE_SAVING = """
import os, signal, sys
from attractor_cli.main import main
from attractor_training.tasks.text import TextTask

save = TextTask.save
TextTask.finish_step = lambda _, step: step == 5 and signal.raise_signal(signal.SIGTERM)

def cut_short(task, folder):
    save(task, folder)
    if len(list(folder.parent.glob("step-000004"))):
        os.kill(os.getpid(), signal.SIGKILL)

TextTask.save = cut_short
main(sys.argv[1:])
"""


def test_a_save_that_the_launcher_cuts_short_leaves_the_last_checkpoint_whole(attractor, corpus_file, tmp_path):
    (tmp_path / "killed.py").write_text(KILLED_WHILE_SAVING)
    command = ["train", "tiny", "--data", corpus_file, *flags(SMALL_RUN), "--save_total_limit", 1, "--output_dir"]
    finish(start_processes(1, tmp_path / "killed.py", *command, tmp_path / "run"), status=-signal.SIGKILL)
    assert saved_steps(tmp_path / "run") == [4]
    assert attractor(*command, tmp_path / "run").status == attractor(*command, tmp_path / "unbroken").status == 0
    assert (tmp_path / "run/model.safetensors").read_bytes() == (tmp_path / "unbroken/model.safetensors").read_bytes()
    assert os.listdir(tmp_path / "run/checkpoints") == ["step-000006"]


@pytest.mark.parametrize("grace", [None, "600"])
def test_a_save_that_torchrun_would_cut_short_is_warned_of(small_recipe, tmp_path, monkeypatch, caplog, grace):
    monkeypatch.setattr(autosave, "time", SimpleNamespace(monotonic=itertools.count(0, 40).__next__))
    monkeypatch.setenv("TORCHELASTIC_RUN_ID", "none")
    if grace:
        monkeypatch.setenv("TORCH_ELASTIC_SHUTDOWN_TIMEOUT", grace)
    train(small_recipe(), tmp_path / "run")
    assert caplog.text.count("Launch with TORCH_ELASTIC_SHUTDOWN_TIMEOUT=600") == (not grace)
    assert LaunchConfig(1, 1, 1).shutdown_timeout == int(grace or 30)


def test_save_minutes_saves_by_the_clock(small_recipe, tmp_path, monkeypatch):
    clock = SimpleNamespace(now=0, monotonic=lambda: clock.now)
    monkeypatch.setattr(autosave, "time", clock)
    monkeypatch.setattr(TextTask, "finish_step", lambda _, step: setattr(clock, "now", 50 * step))
    train(small_recipe(save_steps=0, save_minutes=2, max_steps=8, save_total_limit=9), tmp_path / "run")
    assert saved_steps(tmp_path / "run") == [3, 6]


def test_a_run_resumes_on_the_same_data_at_another_path_and_on_no_other(small_recipe, corpus_file, tmp_path):
    run, other = tmp_path / "run", tmp_path / "other.jsonl"
    other.write_text(corpus_file.read_text().replace("Story", "Tale"))
    train(small_recipe(), run)
    moved = small_recipe(data=corpus_file.rename(tmp_path / "moved.jsonl"))
    assert train(moved, run)["totals"]["steps"] == 6
    with pytest.raises(ValueError, match="is not the data with which the run"):
        train(small_recipe(data=other), run)
    unbroken = as_if_killed(run)
    with pytest.raises(ValueError, match="is not the data with which the run"):
        train(small_recipe(data=other), run)
    train(moved, run)
    assert (run / "model.safetensors").read_bytes() == unbroken and load_recipe(run / "recipe.yaml").data == moved.data


def test_a_bad_licence_is_refused_before_training(small_recipe, tmp_path):
    with pytest.raises(ValueError, match="Did you mean 'apache-2.0'"):
        train(small_recipe(license="apache2"), tmp_path / "run")
    assert not (tmp_path / "run").exists()
    train(small_recipe(license="Apache 2.0", max_steps=1), tmp_path / "measured")
    assert read_record(tmp_path / "measured/results.json")["license"] == "apache-2.0"


def test_a_full_disk_is_refused_before_training(small_recipe, tmp_path, monkeypatch):
    monkeypatch.setattr(shutil, "disk_usage", lambda _: SimpleNamespace(free=100_000))
    with pytest.raises(OSError, match="needs about .* has 0.0001 GB free"):
        train(small_recipe(), tmp_path / "run")
    assert not (tmp_path / "run").exists()


@pytest.mark.parametrize("recipe", ["140m", "370m"])
def test_the_micro_batch_is_the_largest_that_fits(recipe):
    planned = plan(load_recipe(recipe, device_memory_gb=24))
    rows = planned["micro_batch"]
    assert planned["memory_bytes"] <= 0.85 * 24e9 and rows * (planned["accumulation_steps"] - 1) < 256
    assert rows * planned["accumulation_steps"] >= 256
    larger = plan(load_recipe(recipe, per_device_train_batch_size=rows + 2))
    assert larger["micro_batch"] == rows + 2 and larger["memory_bytes"] > 0.85 * 24e9


def test_a_named_micro_batch_is_kept_and_a_fitted_one_changes_no_step(small_recipe, tmp_path, monkeypatch):
    assert load_recipe("140m").device_memory_gb == "auto"
    assert not load_recipe("140m", per_device_train_batch_size=64).device_memory_gb
    train(small_recipe(), tmp_path / "whole")
    rows, loss = set(), TextTask.loss
    monkeypatch.setattr(TextTask, "loss", lambda *a: rows.add(len(a[2]["input_ids"])) or loss(*a))
    train(small_recipe(device_memory_gb=1e-6), tmp_path / "fitted")
    fitted, whole = ([row["loss"] for row in metrics(tmp_path / name)] for name in ("fitted", "whole"))
    assert rows == {1} and fitted == pytest.approx(whole, rel=1e-3)


def out_of_device_memory(*_):
    raise torch.OutOfMemoryError("CUDA out of memory. Tried to allocate 2.00 GiB. GPU 0 has a total capacity of")


@pytest.mark.parametrize("fail", [out_of_device_memory, lambda *_: torch.empty(2**60, dtype=torch.uint8)])
def test_running_out_of_memory_gets_advice(attractor, corpus_file, tmp_path, monkeypatch, fail):
    monkeypatch.setattr(TextTask, "loss", fail)
    done = attractor("train", "tiny", "--data", corpus_file, *flags(SMALL_RUN), "--output_dir", tmp_path / "run")
    assert done.status == 1 and "error: Out of memory" in done.err and "--per_device_train_batch_size" in done.err


@pytest.mark.parametrize(("status", "requeued"), [(128 + signal.SIGUSR1, True), (0, False), (1, False)])
def test_the_slurm_example_requeues_itself_only_after_the_warning(tmp_path, status, requeued):
    stand_ins = {
        "scontrol": 'if [ "$1" = show ]; then echo first; echo second; else echo "scontrol $*"; fi',
        # It fails if it would ever kill the first task, which uploads, for outliving the others.
        "srun": '[[ $* == *" --wait=0 "* ]] || exit 99\n'
        'while [[ $1 == --* ]]; do shift; done; SLURM_PROCID=9 SLURM_LOCALID=1 exec "$@"',
        "python": f'echo "$MASTER_ADDR $RANK/$WORLD_SIZE $LOCAL_RANK $#: $*"; exit {status}',
    }
    for name, script in stand_ins.items():
        (tmp_path / name).write_text(f"#!/usr/bin/env bash\n{script}\n")
        (tmp_path / name).chmod(0o755)
    env = {"PATH": f"{tmp_path}:{os.environ['PATH']}", "SLURM_JOB_ID": "7", "SLURM_NTASKS": "16"}
    command = ["bash", ROOT / "examples/launch/slurm.sbatch", "770m", "--output_dir", "my run"]
    done = subprocess.run(command, env=env, capture_output=True, text=True)
    ran = "first 9/16 1 7: -m attractor_training --save_minutes 30 770m --output_dir my run\n"
    assert done.stdout == ran + "scontrol requeue 7\n" * requeued and done.returncode == (status == 1)
