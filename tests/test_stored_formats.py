"""What the code of each format version stored still opens whole. `stored/` says how the fixtures were made."""

import hashlib
import json
import platform
import runpy
import shutil
from pathlib import Path

import pytest
import torch
from safetensors.torch import load_file
from transformers import AutoModel

from attractor_hub import load_grid_model, load_language_model
from attractor_hub.records import RUN, read_record
from attractor_training.recipes.loading import load_recipe
from attractor_training.train import train
from helpers import ROOT, metrics

FIRST = [f"version-1/{name}" for name in ("demo", "parcae-tiny", "maze-cpu")]
LATEST = [f"53f0200/{name}" for name in ("cups", "parcae-cups", "sudoku-guessing")]


@pytest.fixture(params=FIRST + LATEST)
def stored_run(request, tmp_path):
    shutil.unpack_archive(ROOT / f"tests/stored/{request.param}.tar.xz", tmp_path / "run", filter="data")
    return tmp_path / "run"


def test_a_stored_model_gives_its_old_output(stored_run, request):
    model, expected = (
        AutoModel.from_pretrained(stored_run / "checkpoints/step-000002"),
        load_file(stored_run / "expected.safetensors"),
    )
    torch.testing.assert_close(model(expected["input_ids"])[0], expected["output"], rtol=0, atol=1e-4)
    newer = ["layer_types", "no_rope_layers", "q_norm_weight", "attractor_block", "extra_losses"]
    if request.node.callspec.params["stored_run"] in FIRST:
        newer += ["sliding_window", "solver_block_size", "residual_penalty"]
    for name in newer:
        assert not getattr(model.config, name, None)


def test_a_stored_run_resumes_by_its_recipe_to_the_same_loss(stored_run, float32_muon):
    recipe, before = load_recipe(stored_run / "recipe.yaml"), metrics(stored_run)
    made_with = read_record(stored_run / RUN)["starts"][0]["versions"]["python"]
    if recipe.data == "python-reference" and made_with != platform.python_version():
        pytest.skip(f"its data is the language reference of Python {made_with}")
    train(recipe, stored_run)
    after = metrics(stored_run)
    assert after[:2] == before[:2] and read_record(stored_run / RUN)["starts"][-1]["step"] == 2
    assert [row["loss"] for row in after] == pytest.approx([row["loss"] for row in before], rel=1e-3)


@pytest.mark.parametrize("name", ["version-1/own-files", "53f0200/chats", "53f0200/padded", "53f0200/tagged"])
def test_a_stored_run_resumes_on_the_documents_of_its_own_reader(name, tmp_path, monkeypatch, float32_muon):
    shutil.unpack_archive(ROOT / f"tests/stored/{name}.tar.xz", tmp_path / "run", filter="data")
    shutil.move(tmp_path / "run/text", tmp_path)
    monkeypatch.chdir(tmp_path)
    recipe, unbroken = load_recipe("run/recipe.yaml"), load_file("text/final.safetensors")
    train(recipe, "run")
    torch.testing.assert_close(load_file("run/model.safetensors"), unbroken, rtol=0, atol=1e-5)
    train(recipe, "afresh")
    assert metrics("afresh")[0]["loss"] != metrics("run")[0]["loss"]


def test_the_sudoku_model_that_was_included_gives_its_old_answers():
    outcome = runpy.run_path(ROOT / "tests/stored/included_model.py")["outcome"]
    assert outcome() == json.loads((ROOT / "tests/stored/version-1/sudoku-cpu.json").read_text())


@pytest.mark.parametrize("name", ["tiny", "cups", "sudoku-guessing"])
def test_seeded_losses_are_those_of_the_latest_release(name, float32_muon):
    """They are the same to the bit on the CPU that made them. Another one rounds otherwise."""
    expected = json.loads((ROOT / "tests/stored/53f0200/seeded-losses.json").read_text())[name]
    assert runpy.run_path(ROOT / "tests/stored/seeded_losses.py")["losses"](name) == pytest.approx(expected, rel=1e-3)


@pytest.fixture(params=["language", "grid", "lora", "conversations"])
def command_of_c2a046e(request, tmp_path, monkeypatch):
    """Enters a working folder that `stored/make_c2a046e.py` describes, and returns the command that began its runs."""
    shutil.unpack_archive(ROOT / f"tests/stored/c2a046e/{request.param}.tar.xz", tmp_path, filter="data")
    monkeypatch.chdir(tmp_path)
    for file in tmp_path.rglob("*"):
        if file.suffix in (".json", ".yaml") and "/WORKING_FOLDER" in file.read_text():
            file.write_text(file.read_text().replace("/WORKING_FOLDER", str(tmp_path)))
            update_checksum(file)
    return json.loads(Path("command.json").read_text())


def update_checksum(file):
    """Updates the manifest of the checkpoint that holds `file`, if it is in one."""
    manifest_file = file.with_name("manifest.json")
    if manifest_file.exists():
        manifest = json.loads(manifest_file.read_text())
        manifest["sha256"][file.name] = hashlib.sha256(file.read_bytes()).hexdigest()
        manifest_file.write_text(json.dumps(manifest))


def assert_gives_stored_logits(folder, run):
    """Compares the model in `folder` with what c2a046e computed for `run`, which is "finished" or "stopped"."""
    expected = load_file("expected.safetensors")
    is_grid = expected["input_ids"].ndim == 3
    model = load_grid_model(folder, "cpu") if is_grid else load_language_model(folder, "cpu")[0]
    torch.testing.assert_close(model(expected["input_ids"]).logits, expected[run], rtol=0, atol=1e-5)


def saved_weights(folder):
    return {file.name: load_file(file) for file in Path(folder).glob("*.safetensors")}


def test_a_model_and_a_checkpoint_of_c2a046e_give_their_old_logits(command_of_c2a046e):
    assert_gives_stored_logits("finished", "finished")
    assert_gives_stored_logits("stopped/checkpoints/step-000003", "stopped")


@pytest.mark.parametrize("resumed_by", ["command", "recipe"])
def test_a_stopped_run_of_c2a046e_ends_as_if_uninterrupted(command_of_c2a046e, resumed_by, attractor, float32_muon):
    command = command_of_c2a046e if resumed_by == "command" else ["train", "stopped/recipe.yaml"]
    done = attractor(*command, "--output_dir", "stopped")
    assert done.status == 0, done.err
    assert read_record(Path("stopped", RUN))["starts"][-1]["step"] == 3

    losses = {row["step"]: row["loss"] for row in metrics("stopped") if "loss" in row}
    assert losses == pytest.approx({row["step"]: row["loss"] for row in metrics("finished")}, rel=1e-4)
    torch.testing.assert_close(saved_weights("stopped"), saved_weights("finished"), rtol=0, atol=1e-5)
    assert_gives_stored_logits("stopped", "finished")


def test_a_finished_run_of_c2a046e_is_not_trained_again_by_its_command(command_of_c2a046e, attractor):
    before = metrics("finished")
    done = attractor(*command_of_c2a046e, "--output_dir", "finished")
    assert done.status == 0, done.err
    assert metrics("finished") == before
    assert_gives_stored_logits("finished", "finished")


def test_a_recipe_of_c2a046e_trains_the_same_model_in_a_new_folder(command_of_c2a046e, float32_muon):
    train(load_recipe("finished/recipe.yaml"), "afresh")
    torch.testing.assert_close(saved_weights("afresh"), saved_weights("finished"), rtol=0, atol=1e-5)
