"""What the code of each format version stored still opens whole. `stored/` says how the fixtures were made."""

import hashlib
import json
import platform
import runpy
import shutil
from dataclasses import replace
from pathlib import Path
from unittest import mock

import pytest
import torch
from safetensors.torch import load_file
from tokenizers import Tokenizer
from transformers import AutoModel

from attractor_hub import load_grid_model, load_language_model
from attractor_hub.records import RUN, read_record, write_record
from attractor_training.loop.run_folder import RunFolder
from attractor_training.loop.steps import Loop
from attractor_training.migration import runs
from attractor_training.migration.runs import RunMigration
from attractor_training.recipes.loading import load_recipe
from attractor_training.tasks.data_sources import DataRules
from attractor_training.train import train
from helpers import ROOT, metrics, stories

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


def test_a_stored_run_resumes_by_its_recipe_to_the_same_loss(stored_run, float32_muon, caplog):
    recipe, before = load_recipe(stored_run / "recipe.yaml"), metrics(stored_run)
    made_with = read_record(stored_run / RUN)["starts"][0]["versions"]["python"]
    if recipe.data == "python-reference" and made_with != platform.python_version():
        pytest.skip(f"its data is the language reference of Python {made_with}")
    train(recipe, stored_run)
    after = metrics(stored_run)
    assert after[:2] == before[:2] and read_record(stored_run / RUN)["starts"][-1]["step"] == 2
    assert [row["loss"] for row in after] == pytest.approx([row["loss"] for row in before], rel=1e-3)
    assert "earlier release" not in caplog.text


OF_DELETED_READERS = ["version-1/own-files", "53f0200/chats", "53f0200/padded", "53f0200/tagged"]


@pytest.fixture
def unpack_run(tmp_path, monkeypatch):
    """Unpacks a run that stopped at step 2 of 4 into `run`, with its data in `text`, and returns its recipe."""

    def unpack(name):
        shutil.unpack_archive(ROOT / f"tests/stored/{name}.tar.xz", tmp_path / "run", filter="data")
        shutil.move(tmp_path / "run/text", tmp_path)
        monkeypatch.chdir(tmp_path)
        return load_recipe("run/recipe.yaml")

    return unpack


def train_until(step, recipe, folder, stop):
    """Calls `stop` with the loop just before the step that follows `step`."""
    take_step = Loop._step

    def stopping_step(loop):
        if loop.progress.step == step:
            stop(loop)
        return take_step(loop)

    with mock.patch.object(Loop, "_step", stopping_step), pytest.raises(KeyboardInterrupt):
        train(recipe, folder)


def crash(_loop):
    raise KeyboardInterrupt


@pytest.mark.parametrize("name", OF_DELETED_READERS)
def test_a_run_of_a_deleted_reader_keeps_its_state_and_goes_on_with_todays_documents(
    name, unpack_run, float32_muon, caplog
):
    recipe, checkpoint = replace(unpack_run(name), save_steps=1), Path("run/checkpoints/step-000002")
    earlier_metrics, tokenizer = metrics("run")[:2], Tokenizer.from_file(str(checkpoint / "tokenizer.json"))
    shutil.copytree("run", "unbroken")
    train(recipe, "unbroken")
    assert caplog.text.count("may already have been trained on") == 1
    assert metrics("unbroken")[:2] == earlier_metrics and len(metrics("unbroken")) == 4
    assert Tokenizer.from_file("unbroken/tokenizer.json").get_vocab() == tokenizer.get_vocab()

    def compare_and_crash(loop):
        weights, stored_weights = loop.task.model.state_dict(), load_file(checkpoint / "model.safetensors")
        torch.testing.assert_close({key: weights[key] for key in stored_weights}, stored_weights, rtol=0, atol=0)
        stored = torch.load(checkpoint / "training_state.pt", weights_only=True)["optimizers"]
        for optimizer, state in loop.optimizers.state_dict().items():
            assert state["state"]
            torch.testing.assert_close(state["state"], stored[optimizer]["state"], rtol=0, atol=0)
        crash(loop)

    train_until(2, recipe, "run", compare_and_crash)  # before the first checkpoint of the migrated run
    train_until(3, recipe, "run", crash)  # and after it
    caplog.clear()
    train(recipe, "run")
    assert [start["step"] for start in read_record(Path("run", RUN))["starts"]] == [0, 2, 2, 3]
    assert Path("run/model.safetensors").read_bytes() == Path("unbroken/model.safetensors").read_bytes()
    assert "earlier release" not in caplog.text

    data_file = Path(recipe.data) if Path(recipe.data).is_file() else Path("text/train.txt")
    data_file.write_text(data_file.read_text().replace("5", "4"))
    with pytest.raises(ValueError, match="has changed since"):
        train(recipe, "run")


@pytest.mark.parametrize("name", OF_DELETED_READERS)
def test_a_finished_run_of_a_deleted_reader_is_still_finished(name, unpack_run):
    recipe = unpack_run(name)
    record = Path("run", RUN).read_text()
    results = train(recipe, "run")
    Path("run", RUN).write_text(record)
    logged = metrics("run")
    assert train(recipe, "run") == results and metrics("run") == logged


@pytest.mark.parametrize("change", ["moved", "fewer rows", "plain text"])
def test_a_run_of_a_deleted_reader_refuses_what_is_evidently_other_data(change, unpack_run):
    recipe, data = unpack_run("53f0200/chats"), Path("text/rows.jsonl")
    rows = data.read_text().splitlines(keepends=True)
    if change == "moved":
        recipe = replace(recipe, data=str(data.rename("text/other.jsonl").absolute()))
    elif change == "fewer rows":
        data.write_text("".join(rows[:30]))
    else:
        data.write_text("".join(json.dumps({"text": row}) + "\n" for row in rows))
    record = Path("run", RUN).read_text()
    with pytest.raises(ValueError, match="Restore the data"):
        train(recipe, "run")
    assert Path("run", RUN).read_text() == record


def test_a_run_of_a_newer_reader_is_refused(unpack_run):
    recipe = unpack_run("53f0200/chats")
    write_record(Path("run", RUN), **read_record(Path("run", RUN)) | {"reader_version": 99})
    with pytest.raises(ValueError, match="Upgrade modeling-attractor"):
        train(recipe, "run")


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


@pytest.mark.parametrize("command_of_c2a046e", ["language"], indirect=True)
def test_a_run_of_c2a046e_keeps_its_rules_for_reading_data_after_it_has_resumed(command_of_c2a046e):
    rules = DataRules(
        uses_validation_split=False,
        keeps_padding=True,
        may_use_one_lane=False,
        holds_out_near_copies=False,
        refuses_lost_parts=False,
    )
    assert RunMigration(RunFolder(Path("stopped"))).data_rules == rules
    train(load_recipe("stopped/recipe.yaml"), "stopped")
    assert RunMigration(RunFolder(Path("stopped"))).data_rules == rules
    assert RunMigration(RunFolder(Path("new"))).data_rules == DataRules(True, False, True)


def test_a_finished_run_of_c2a046e_is_not_trained_again_by_its_command(command_of_c2a046e, attractor):
    before = metrics("finished")
    done = attractor(*command_of_c2a046e, "--output_dir", "finished")
    assert done.status == 0, done.err
    assert metrics("finished") == before
    assert_gives_stored_logits("finished", "finished")


def test_a_recipe_of_c2a046e_trains_the_same_model_in_a_new_folder(command_of_c2a046e, float32_muon):
    train(load_recipe("finished/recipe.yaml"), "afresh")
    torch.testing.assert_close(saved_weights("afresh"), saved_weights("finished"), rtol=0, atol=1e-5)


def stop_as_a_run_of_reader_3(recipe, folder):
    """Stops a run after two steps, and marks it as one that c2a046e began."""
    with mock.patch.object(RunMigration, "data_rules", runs._RULES_BEFORE_READER_4):
        train_until(2, recipe, folder, crash)
    write_record(folder / RUN, **read_record(folder / RUN) | {"reader_version": 3})


def test_a_run_on_files_whose_encodings_were_guessed_resumes_without_naming_one(small_recipe, tmp_path, caplog):
    (tmp_path / "text").mkdir()
    texts = {name: "".join(f"Café {name}{story}<|endoftext|>" for story in stories(60)) for name in "ab"}
    for name, text in texts.items():
        (tmp_path / f"text/{name}.txt").write_text(text, "utf-8")
    recipe = small_recipe(data=str(tmp_path / "text"), max_steps=4, save_steps=2)
    stop_as_a_run_of_reader_3(recipe, tmp_path / "run")
    shutil.copytree(tmp_path / "run", tmp_path / "in-utf-8")
    train(recipe, tmp_path / "in-utf-8")

    (tmp_path / "text/b.txt").write_text(texts["b"], "cp1252")
    train(recipe, tmp_path / "run")
    assert read_record(tmp_path / "run" / RUN)["starts"][-1]["step"] == 2 and "earlier release" not in caplog.text
    torch.testing.assert_close(saved_weights(tmp_path / "run"), saved_weights(tmp_path / "in-utf-8"), rtol=0, atol=0)
    assert load_recipe(tmp_path / "run/recipe.yaml").encoding is None
    with pytest.raises(ValueError, match=r"b\.txt, line 1: .*--encoding"):
        train(recipe, tmp_path / "new")


def test_a_run_on_examples_that_reader_3_misread_goes_on_with_todays(small_recipe, tmp_path, caplog):
    def write_answers(answer):
        rows = [f'{{"question": "Is {number} a number?", "answer": {answer}}}\n' for number in range(80)]
        (tmp_path / "a.jsonl").write_text("".join(rows))

    write_answers('"True"')  # This is how reader 3 read `true`.
    recipe = small_recipe(data=str(tmp_path / "a.jsonl"), max_steps=4, save_steps=2)
    stop_as_a_run_of_reader_3(recipe, tmp_path / "run")
    write_answers("true")
    train(recipe, tmp_path / "run")
    assert read_record(tmp_path / "run" / RUN)["starts"][-1]["step"] == 2 and "earlier release" in caplog.text
    write_answers("false")
    with pytest.raises(ValueError, match="has changed since"):
        train(recipe, tmp_path / "run")


only_liars = pytest.mark.parametrize("command_of_c2a046e", ["liars"], indirect=True)


@only_liars
@pytest.mark.parametrize("resumed_by", ["command", "recipe"])
def test_a_stopped_run_of_liars_keeps_its_weights_and_its_step(command_of_c2a046e, resumed_by, attractor):
    assert_gives_stored_logits("finished", "finished")
    assert_gives_stored_logits("stopped/checkpoints/step-000003", "stopped")
    before = load_file("stopped/checkpoints/step-000003/trained.safetensors")
    logged = metrics(Path("stopped"))

    command = command_of_c2a046e if resumed_by == "command" else ["train", "stopped/recipe.yaml"]
    done = attractor(*command, "--output_dir", "stopped")
    assert done.status == 0 and "no longer apply: level_ratio" in done.err, done.err
    assert metrics(Path("stopped"))[:3] == logged and len(metrics(Path("stopped"))) == 6
    after = load_file("stopped/model.safetensors")
    # Three steps of the warm-up move every trained weight a little.
    assert 0 < max((after[name] - weight).abs().max() for name, weight in before.items()) < 0.02
    assert attractor(*command, "--output_dir", "stopped").status == 0
    assert "honest" in (shown := attractor("show", "story", "stopped", "the cat lies.").out) or "liar" in shown


@only_liars
def test_a_model_of_liars_is_trained_further_and_its_recipe_starts_a_run_of_today(command_of_c2a046e, attractor):
    more = ["--init_from", "finished", "--start_length", "none", "--max_length", 3, "--eval_sequences", 1]
    assert attractor("train", "liars", *more, "--max_steps", 1, "--output_dir", "more").status == 0
    assert load_file("more/model.safetensors").keys() == load_file("finished/model.safetensors").keys()

    new = attractor("train", "finished/recipe.yaml", "--output_dir", "new")
    assert new.status == 0 and "uses today's recipe" in new.err
    assert json.loads(Path("new/config.json").read_text())["model_type"] == "attractor_steps"
