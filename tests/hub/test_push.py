import json
import re
import shutil
import time

import pytest
import torch
from huggingface_hub import ModelCard

from attractor_hub.card import render_card
from attractor_hub.records import record_evaluation
from attractor_training.train import train
from forks import python
from helpers import SMALL_RUN, WITHOUT_OUR_PACKAGES, flags, snapshot

REPO = "me/model"


@pytest.fixture
def folder(trained_folder, tmp_path):
    return shutil.copytree(trained_folder, tmp_path / "model")


def test_a_pushed_model_works_for_someone_without_our_package(hub, attractor, folder, model, tokens, tmp_path):
    assert attractor("push", folder, REPO).status == 0
    model.push_to_hub("me/plain")
    torch.save({"ids": tokens, "logits": model(tokens).logits}, tmp_path / "expected.pt")
    snippet = re.search(r"```python\n(.*?)```", hub.repos[REPO]["README.md"].decode(), re.S)[1]
    script = f"""
import torch
from transformers import AutoModelForCausalLM
{snippet}
expected = torch.load("expected.pt")
def load(name):
    model = AutoModelForCausalLM.from_pretrained(name, trust_remote_code=True)
    assert torch.equal(model(expected["ids"]).logits, expected["logits"]), name
    return model
assert torch.equal(generator.model(expected["ids"]).logits, expected["logits"])
load("me/plain")
remote = load("{REPO}")
remote.save_pretrained("saved")
load("saved")
remote.push_to_hub("me/again")
load("me/again")
"""
    assert python("-c", WITHOUT_OUR_PACKAGES + script, env=hub.env, cwd=tmp_path).startswith("The")
    assert "solver.py" in hub.repos["me/again"] and "--" not in hub.repos["me/again"]["config.json"].decode()


def test_one_commit_holds_the_model_and_nothing_else(hub, attractor, folder):
    for stray in (".env", "notes.py", "token", "other.safetensors"):
        (folder / stray).write_text("secret")
    before = snapshot(folder)
    listed = attractor("push", folder, REPO, "--dry_run").out
    assert not hub.repos
    attractor("push", folder, REPO, "--private")
    ((repo, names),) = hub.commits
    assert repo in hub.private and names == [line.split()[-1] for line in listed.splitlines()[1:]]
    expected = {
        "README.md",
        "config.json",
        "chat_template.jinja",
        "generation_config.json",
        "model.safetensors",
        "tokenizer.json",
        "tokenizer_config.json",
        "training.png",
    }
    assert {name for name in names if not name.endswith(".py")} == expected and "notes.py" not in names
    assert snapshot(folder) == before


def test_training_pushes_at_its_end_with_no_local_path(hub, attractor, corpus_file, trained_folder, tmp_path):
    run = [
        "--init_from",
        trained_folder,
        "--data",
        corpus_file,
        "--max_steps",
        2,
        "--batch_tokens",
        192,
        "--license",
        "mit",
    ]
    assert (
        attractor(
            "train", "tiny", *run, "--output_dir", tmp_path / "run", "--push_to_hub", "--hub_model_id", REPO
        ).status
        == 0
    )
    assert len(hub.commits) == 1
    for name, content in hub.repos[REPO].items():
        assert str(trained_folder.parent).encode() not in content and str(tmp_path).encode() not in content, name

    card = ModelCard(hub.repos[REPO]["README.md"].decode())
    assert (card.data.library_name, card.data.pipeline_tag, card.data.license) == (
        "transformers",
        "text-generation",
        "mit",
    )
    measured = json.loads((tmp_path / "run/results.json").read_text())["validation"]["metrics"]
    assert {result.metric_type: result.metric_value for result in card.data.eval_results} == measured
    assert "max_steps: 2" in card.text and "corpus.jsonl" in card.text


@pytest.mark.parametrize("exists", [False, True])
@pytest.mark.parametrize("message", ["403", "hf auth login"])
def test_training_checks_the_credentials_before_its_first_step(
    hub, attractor, corpus_file, tmp_path, monkeypatch, exists, message
):
    if exists:
        hub.repos[REPO] = {}
    if message == "403":
        hub.fail("POST .*/(create|preupload)", 403)
    else:
        monkeypatch.delenv("HF_TOKEN")
    run = ["--data", corpus_file, *flags(SMALL_RUN), "--output_dir", tmp_path / "run"]
    result = attractor("train", "tiny", *run, "--push_to_hub", "--hub_model_id", REPO)
    assert result.status == 1 and message in result.err and not (tmp_path / "run").exists()


def test_a_failed_push_after_training_is_made_good_by_the_same_command(hub, small_recipe, tmp_path):
    recipe = small_recipe(push_to_hub=True, hub_model_id=REPO)
    hub.fail("commit", 500)
    with pytest.raises(OSError, match="500"):
        train(recipe, tmp_path / "run")
    hub.faults.clear()
    train(recipe, tmp_path / "run")
    assert hub.repos[REPO]["model.safetensors"] == (tmp_path / "run/model.safetensors").read_bytes()
    assert len(json.loads((tmp_path / "run/run.json").read_text())["starts"]) == 1


@pytest.mark.parametrize(
    ("fault", "message"),
    [
        ("no token", "hf auth login"),
        ("wrong token", "401.*not accepted"),
        (("create", 403), "403.*write token"),
        (("commit", 500), "500.*run the same command again"),
        (("commit", "drop"), "Could not reach the Hub"),
        ("bad name", "not a valid repository name"),
    ],
    ids=str,
)
def test_a_failure_is_explained_changes_nothing_and_can_be_retried(hub, attractor, folder, fault, message):
    before = snapshot(folder)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(time, "sleep", lambda _: None)
        if fault == "no token":
            patch.delenv("HF_TOKEN")
        elif fault == "wrong token":
            patch.setenv("HF_TOKEN", "hf_wrong")
        elif isinstance(fault, tuple):
            hub.fail(*fault)
        result = attractor("push", folder, "me/two words" if fault == "bad name" else REPO)
    assert result.status == 1 and re.search(message, result.err) and "Traceback" not in result.err
    assert snapshot(folder) == before and not hub.commits
    hub.faults.clear()
    assert attractor("push", folder, REPO).status == 0 and len(hub.commits) == 1


def test_private_is_not_ignored_on_a_public_repository(hub, attractor, folder):
    hub.repos[REPO] = {}
    assert "is public" in attractor("push", folder, REPO, "--private").err and not hub.commits


@pytest.mark.parametrize("missing", ["config.json", "model.safetensors", "solver.py"])
def test_an_incomplete_folder_creates_no_repository(hub, attractor, folder, missing):
    (folder / missing).unlink()
    assert attractor("push", folder, REPO).status == 1 and not hub.repos


def test_a_card_edited_locally_is_kept(hub, attractor, folder):
    edited = (folder / "README.md").read_text().replace("## Limits", "## Limits\n\nMy own words.")
    (folder / "README.md").write_text(edited)
    attractor("train", folder / "recipe.yaml", "--output_dir", folder, "--push_to_hub", "--hub_model_id", REPO)
    assert hub.repos[REPO]["README.md"].decode() == (folder / "README.md").read_text() == edited


def test_a_card_edited_on_the_hub_is_kept_and_a_blank_one_is_not(hub, attractor, folder, model):
    model.push_to_hub(REPO)
    attractor("push", folder, REPO)
    assert b"## Solver" in hub.repos[REPO]["README.md"]
    hub.repos[REPO]["README.md"] += b"\nMy own words.\n"
    assert "Keeping the card" in attractor("push", folder, REPO).err
    assert hub.repos[REPO]["README.md"].endswith(b"My own words.\n")


def test_recorded_evaluations_reach_the_card(hub, attractor, folder, corpus_file):
    command = ["eval", "perplexity", folder, "--data", corpus_file, "--limit", 4, "--solver_max_iter", 1]
    scores = json.loads(attractor(*command, "--json", "--record").out)
    attractor("push", folder, REPO)
    results = ModelCard(hub.repos[REPO]["README.md"].decode()).data.eval_results
    recorded = {
        r.metric_type: r.metric_value for r in results if r.dataset_name == "corpus.jsonl, solver_max_iter=1, limit=4"
    }
    assert recorded["perplexity"] == scores["perplexity"]


def test_odd_characters_stay_text(folder):
    odd = 'x"); <script>|[a](b) ``` {{ y }}\n---\nlicense: evil *z*'
    record_evaluation(folder, odd, {"accuracy": 0.5})
    card = ModelCard(render_card(folder, odd))
    assert card.data.license is None and card.data.eval_results[-1].dataset_name == odd
    code, prose = re.search(r"(?s)````python\n(.*?)\n````", card.text)[1], re.sub(r"(?s)````.*?````", "", card.text)
    assert odd in compile(code, "snippet", "exec").co_consts
    assert not any(markup in prose for markup in ("<script", "[a](b)", "{{", "*z*", "\n---"))
