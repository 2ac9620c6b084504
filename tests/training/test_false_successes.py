"""A run does not end well on other data, with a damaged model, or after it has diverged."""

import json
import math
import shutil

import pytest
from matplotlib.image import imread

from attractor_eval.pictures.training_plots import plot_run
from attractor_hub.push import files_to_publish
from attractor_hub.records import read_record, write_record
from attractor_training.loop.divergence import DivergenceMonitor
from attractor_training.recipes.loading import load_recipe
from attractor_training.train import train
from backbones import tiny_backbone
from conversations import write_rows
from forks import finish, start_processes
from helpers import SMALL_RUN, as_if_killed, flags, stories

# The penalty would overflow at these rates, and the steps would then be skipped before the loss could rise.
WILD = {"learning_rate": 1000, "muon_learning_rate": 1000, "max_steps": 8, "residual_penalty": 0}


@pytest.fixture
def real_plots(monkeypatch):
    monkeypatch.setattr("attractor_training.train.plot_run", plot_run)


@pytest.fixture
def run(small_recipe, tmp_path):
    train(small_recipe(max_steps=5), tmp_path / "run")
    return tmp_path / "run"


def again(run):
    return train(load_recipe(run / "recipe.yaml"), run)


def without(record, *names):
    write_record(record, **{name: value for name, value in read_record(record).items() if name not in names})


@pytest.mark.parametrize("has_finished", [False, True])
def test_a_document_that_was_rewritten_in_place_is_noticed(run, corpus_file, has_finished):
    if not has_finished:
        as_if_killed(run)
    text, fingerprint = corpus_file.read_text(), read_record(run / "run.json")["data_fingerprint"]
    corpus_file.write_text(text.replace("Story 50:", "Story 50;"))
    with pytest.raises(ValueError, match="has changed since"):
        again(run)
    without(run / "run.json", "data_digest")  # as an earlier release left it, which cannot tell
    again(run)
    assert read_record(run / "run.json")["data_fingerprint"] == fingerprint


def test_a_finished_run_whose_data_is_gone_says_so(run, small_recipe, corpus_file, caplog, monkeypatch):
    corpus_file.unlink()
    monkeypatch.chdir(corpus_file.parent)
    assert (
        train(small_recipe(max_steps=5, data=corpus_file.name), run)["totals"]["steps"] == 5
        and "Could not check" in caplog.text
    )


@pytest.mark.parametrize(
    ("name", "damage", "is_old"),
    [
        ("model.safetensors", lambda content: content[:100], False),
        ("model.safetensors", lambda content: content[:100], True),
        ("model.safetensors", lambda content: content[:-4] + b"\1\2\3\4", False),
        ("tokenizer.json", lambda content: content[:100], False),
        ("solver.py", lambda content: b"", False),
    ],
)
def test_a_damaged_model_is_restored_and_an_edited_setting_is_kept(run, name, damage, is_old):
    whole, config = (run / name).read_bytes(), json.loads((run / "config.json").read_text()) | {"solver_tol": 0.5}
    (run / "config.json").write_text(json.dumps(config))
    (run / name).write_bytes(damage(whole))
    without(run / "results.json", *["files"] * is_old)
    again(run)
    assert (run / name).read_bytes() == whole and (run / f"{name}.damaged").read_bytes() == damage(whole)
    assert json.loads((run / "config.json").read_text()) == config


def test_with_no_checkpoint_a_damaged_model_is_refused(run):
    shutil.rmtree(run / "checkpoints")
    (run / "model.safetensors").write_bytes(b"cut")
    with pytest.raises(ValueError, match="model.safetensors is missing or has changed, and it has no checkpoint"):
        again(run)
    assert (run / "model.safetensors").read_bytes() == b"cut"


@pytest.mark.parametrize("mode", ["lora", "frozen"])
def test_a_finished_graft_is_checked_and_restored_too(tokenizer, tmp_path, mode):
    tiny_backbone("llama", vocab_size=len(tokenizer)).save_pretrained(tmp_path / "base")
    tokenizer.save_pretrained(tmp_path / "base")
    data, run = write_rows(tmp_path / "a.jsonl", [{"text": text} for text in stories(40)]), tmp_path / "run"
    fields = {"backbone": tmp_path / "base", "data": data, "backbone_training": mode, "shuffle_tokens": 0}
    results = train(load_recipe("pretrained", **fields, max_steps=2, save_steps=2, batch_tokens=64), run)
    assert again(run) == results
    weights = (run / "model.safetensors").read_bytes()
    (run / "model.safetensors").unlink()
    again(run)
    assert (run / "model.safetensors").read_bytes() == weights


@pytest.mark.parametrize("manifest", [{}, {"sha256": {}}, {"sha256": None}, {"sha256": ["a"]}])
def test_a_manifest_without_checksums_falls_back(run, manifest, caplog):
    (run / "results.json").unlink()
    write_record(run / "checkpoints/step-000004/manifest.json", **manifest)
    again(run)
    assert "Falling back to step-000002" in caplog.text


@pytest.mark.parametrize(
    ("fields", "fault"),
    [
        (WILD, "its loss rose"),
        ({"learning_rate": 1e30, "muon_learning_rate": 1e30, "max_steps": 8}, "7 of its 8 steps"),
    ],
)
def test_a_diverged_run_fails_keeps_its_files_and_pushes_nothing(
    real_plots, attractor, corpus_file, hub, tmp_path, fields, fault
):
    command = ["train", "tiny", "--data", corpus_file, *flags(SMALL_RUN | fields), "--output_dir", tmp_path / "run"]
    first, second = (attractor(*command, "--push_to_hub", "--hub_model_id", "me/wild") for _ in range(2))
    for done in (first, second):
        assert done.status == 1 and not done.out and f"error: The run diverged: {fault}" in done.err
    assert "may be diverging" in first.err or "Skipping step" in first.err
    assert "training diverged" in (tmp_path / "run/README.md").read_text()
    assert (tmp_path / "run/model.safetensors").is_file() and "model.safetensors" not in hub.repos["me/wild"]


def test_divergence_is_remembered_over_a_resume_and_by_every_process(small_recipe, corpus_file, tmp_path):
    with pytest.raises(FloatingPointError) as unbroken:
        train(small_recipe(**WILD), tmp_path / "run")
    as_if_killed(tmp_path / "run")
    command = ["-m", "attractor_training", tmp_path / "run/recipe.yaml", "--output_dir", tmp_path / "run"]
    finish(start_processes(2, *command), status=1)
    assert read_record(tmp_path / "run/results.json")["diverged"].split(", and")[0] in str(unbroken.value)


@pytest.mark.parametrize("fields", [{}, WILD])
def test_restoring_a_run_that_has_lost_its_log_keeps_its_verdict(attractor, corpus_file, tmp_path, fields):
    command = ["train", "tiny", "--data", corpus_file, *flags(SMALL_RUN | fields), "--output_dir", tmp_path / "run"]
    status = attractor(*command).status
    for name in ("metrics.jsonl", "model.safetensors"):
        (tmp_path / "run" / name).unlink()
    assert attractor(*command).status == status == bool(fields)
    assert ("diverged" in attractor("push", tmp_path / "run", "me/a", "--dry_run").err) == bool(fields)


def test_a_run_that_has_not_learned_is_no_failure_and_its_card_shows_its_plot(real_plots, small_recipe, tmp_path):
    assert not train(small_recipe(learning_rate=0, muon_learning_rate=0), tmp_path / "run")["diverged"]
    files = files_to_publish(tmp_path / "run", "me/model")
    height, width, _ = imread(files["training.png"]).shape
    assert b"(training.png)" in files["README.md"] and width > 3 * height


LEARNING = [10 - step / 10 for step in range(70)]


@pytest.mark.parametrize(
    ("losses", "has_diverged", "warnings"),
    [
        ([10.0, 10.3, 9.9] * 9, False, 0),
        ([*LEARNING, 40, 12, 6, *[3] * 20], False, 1),
        ([*LEARNING, *[7] * 20], True, 1),
        ([10, 1e7, 1e5, *[10] * 20], True, 1),
        ([0.5, 0.01, 0.9, 0.001, 2.0, 0.1], False, 0),
        ([3, 9, 8, 8], True, 1),
        ([11, 7, 6.5, 7.2, 6.8, 10, 10, 10], True, 1),
        ([*LEARNING, None, 3, None], False, 0),
        ([*LEARNING, None, None, None], True, 0),
    ],
    ids=["flat", "a spike", "a collapse", "blown up", "noisy", "ruined", "back at chance", "some skipped", "stuck"],
)
def test_which_curves_have_diverged(losses, has_diverged, warnings):
    watch, rows = DivergenceMonitor(round(math.exp(10))), enumerate(losses, 1)
    told = [watch.observe({"step": n, "loss": loss, "skipped_steps": losses[:n].count(None)}) for n, loss in rows]
    assert (bool(watch.final_verdict({"loss": 3.0})), sum(map(bool, told))) == (has_diverged, warnings)
    assert watch.final_verdict({"loss": math.nan}) and watch.final_verdict({"loss": 1e4})


def test_a_curriculum_may_raise_the_loss():
    watch = DivergenceMonitor(20)
    for step, (length, loss) in enumerate([(2, 3.0), *[(2, 0.01)] * 20, *[(24, 1.6)] * 20], 1):
        assert not watch.observe({"step": step, "loss": loss, "length": length, "skipped_steps": 0})
    assert not watch.final_verdict({})
