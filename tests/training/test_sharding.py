"""`--fsdp` on gloo, against DDP. One group of processes makes all the runs."""

import json
import shutil

import pytest
import torch
from filelock import FileLock
from safetensors.torch import load_file
from transformers import AutoModel

from attractor_training.recipes.loading import load_recipe
from attractor_training.train import train
from forks import finish, start_processes
from helpers import ROOT, SMALL_BASELINE_RUN, SMALL_RUN, as_if_killed, metrics, stories

SHORT = {"max_steps": 6, "save_steps": 2, "mixed_precision": "no", "adam_epsilon": 1e-4}
# Three rows in micro-batches of one give the two processes unequal numbers of them.
UNEVEN = {"batch_tokens": 96, "per_device_train_batch_size": 1}
KINDS = {
    "text": SMALL_RUN | UNEVEN | {"recipe": "tiny-solved", "gradient": "implicit", "activation_checkpointing": True},
    "parcae": SMALL_BASELINE_RUN | UNEVEN | {"recipe": "parcae-tiny", "per_device_train_batch_size": 2},
    "cups": {"recipe": "cups", "max_length": 6, "eval_lengths": [6], "eval_sequences": 5, "batch_tokens": 64},
    "grids": {"recipe": "maze-cpu", "maze_side": 4, "maze_min_path": 3, "train_puzzles": 8, "eval_puzzles": 3}
    | {"batch_puzzles": 3, "per_device_train_batch_size": 1, "max_calls": 24, "training_noise": 0},
}


def run_all(folder, processes, runs):
    finish(start_processes(processes, ROOT / "tests/sharded_runs.py", folder, json.dumps(runs)))


def fields_of(kind, folder):
    return KINDS[kind] | SHORT | ({"data": str(folder / "text.jsonl")} if kind in ("text", "parcae") else {})


@pytest.fixture(scope="module")
def runs(common_folder):
    folder = common_folder / "sharded"
    with FileLock(common_folder / "sharded.lock"):
        if not folder.exists():
            folder.mkdir()
            (folder / "text.jsonl").write_text("".join(json.dumps({"text": text}) + "\n" for text in stories(120)))
            wanted = {}
            for kind in KINDS:
                fields = fields_of(kind, folder)
                wanted |= {f"{kind}-ddp": fields, f"{kind}-fsdp": fields | {"fsdp": True}}
                if kind in ("text", "grids"):
                    wanted[f"{kind}-fsdp-fsdp"] = fields | {"fsdp": True, "resumes": f"{kind}-fsdp"}
                    wanted[f"{kind}-ddp-fsdp"] = fields | {"fsdp": True, "resumes": f"{kind}-ddp"}
                    wanted[f"{kind}-fsdp-ddp"] = fields | {"resumes": f"{kind}-fsdp"}
            wanted["bf16"] = fields_of("text", folder) | {"fsdp": True, "mixed_precision": "bf16", "max_steps": 1}
            run_all(folder, 2, wanted)
    return folder


def assert_alike(run, expected):
    torch.testing.assert_close(*(load_file(each / "model.safetensors") for each in (run, expected)), rtol=0, atol=2e-4)
    for name in ("loss", "grad_norm"):
        assert [row[name] for row in metrics(run)] == pytest.approx([row[name] for row in metrics(expected)], rel=1e-3)


@pytest.mark.parametrize("kind", KINDS)
def test_sharded_training_matches_ddp_and_leaves_an_ordinary_folder(runs, kind):
    assert_alike(runs / f"{kind}-fsdp", runs / f"{kind}-ddp")
    sharded, plain = (runs / f"{kind}-{how}" for how in ("fsdp", "ddp"))
    assert {file.name for file in sharded.iterdir()} == {file.name for file in plain.iterdir()}
    assert (sharded / "config.json").read_text() == (plain / "config.json").read_text()
    assert AutoModel.from_pretrained(sharded / "checkpoints/step-000004").num_parameters()
    scores = [json.loads((each / "results.json").read_text())["validation"]["metrics"] for each in (sharded, plain)]
    assert scores[0] == pytest.approx(scores[1], rel=1e-2, abs=1e-3)


def test_it_runs_in_mixed_precision(runs):
    half, full = (metrics(runs / name)[0]["loss"] for name in ("bf16", "text-fsdp"))
    assert half != full and half == pytest.approx(full, rel=1e-2)


@pytest.mark.parametrize("kind", ["text", "grids"])
def test_a_checkpoint_resumes_with_or_without_sharding(runs, kind, tmp_path, float32_muon):
    unbroken = runs / f"{kind}-fsdp"
    assert len(list(unbroken.glob("checkpoints/step-000004/optimizer/*.safetensors"))) == 2
    assert (runs / f"{kind}-fsdp-fsdp/model.safetensors").read_bytes() == (unbroken / "model.safetensors").read_bytes()
    as_if_killed(shutil.copytree(unbroken, tmp_path / "alone"))
    fields = fields_of(kind, runs)
    train(load_recipe(fields.pop("recipe"), **fields), tmp_path / "alone")
    for resumed in (runs / f"{kind}-ddp-fsdp", runs / f"{kind}-fsdp-ddp", tmp_path / "alone"):
        assert json.loads((resumed / "run.json").read_text())["starts"][-1]["step"] == 4
        assert_alike(resumed, unbroken)


def recorded(folder, run, name, ranks=2):
    return [json.loads((folder / f"{run}-{rank}.json").read_text())[name] for rank in range(ranks)]


@pytest.mark.parametrize("kind", ["text", "grids"])
def test_each_process_holds_about_half_of_the_state(runs, kind):
    assert max(recorded(runs, f"{kind}-fsdp", "bytes")) <= 0.6 * min(recorded(runs, f"{kind}-ddp", "bytes"))


@pytest.mark.parametrize("how", ["ddp", "fsdp"])
def test_each_matrix_is_orthogonalized_once_in_the_job(runs, how):
    matrices, steps = 12, 6
    assert recorded(runs, f"text-{how}", "orthogonalized") == [matrices * steps / 2] * 2


def test_groups_shard_within_themselves_and_copy_each_other(runs, tmp_path):
    fields = fields_of("text", runs) | {"batch_tokens": 256, "max_steps": 4}
    grouped = fields | {"fsdp": True, "fsdp_group_size": 2}
    run_all(tmp_path, 4, {"ddp": fields, "groups": grouped, "resumed": grouped | {"resumes": "groups"}})
    assert_alike(tmp_path / "groups", tmp_path / "ddp")
    assert (tmp_path / "resumed/model.safetensors").read_bytes() == (tmp_path / "groups/model.safetensors").read_bytes()
    assert recorded(tmp_path, "groups", "bytes", 4) == 2 * recorded(runs, "text-fsdp", "bytes")
    assert sum(recorded(tmp_path, "groups", "orthogonalized", 4)) == 12 * 4


@pytest.mark.parametrize(
    ("flags", "env", "message"),
    [
        (["--fsdp", "--fsdp_group_size", 3], {"WORLD_SIZE": "8"}, "does not divide the 8"),
        (["--fsdp_group_size", 2], {}, "does nothing without --fsdp"),
    ],
)
def test_a_sharding_that_cannot_be_is_refused(attractor, monkeypatch, flags, env, message):
    for name, value in env.items():
        monkeypatch.setenv(name, value)
    done = attractor("train", "140m", "--dry_run", *flags)
    assert done.status == 1 and message in done.err
