"""What is saved or published is the model that was meant, with its own scores and nothing private."""

import json
import shutil

import pytest
import torch
from accelerate.state import AcceleratorState
from huggingface_hub import ModelCard
from peft import LoraConfig, get_peft_model
from safetensors.torch import load_file, save_file
from transformers import AutoModel, AutoModelForCausalLM, Trainer, TrainingArguments

from attractor_data.files.atomic import write_json_lines
from attractor_hub import load_language_model, load_tokenizer
from attractor_hub.push import files_to_publish, push
from attractor_hub.records import read_record, record_evaluation, write_record
from attractor_hub.trained_weights import save_trained
from attractor_training.recipes.loading import load_recipe
from attractor_training.train import train
from backbones import perturbed, tiny_backbone, working_graft
from helpers import random_baseline, random_model, snapshot
from modeling_attractor import AttractorForCausalLM
from puzzles import random_grid_model

REPO = "me/model"
IDS = torch.arange(3, 11)[None]
LAYOUTS = ("whole", "sharded", "trained")
PYTHON_ROUTES = ("push_to_hub", "save_pretrained")
OWN_WORDS = b"\nMy own words.\n"


@pytest.fixture
def folder(trained_folder, tmp_path):
    return shutil.copytree(trained_folder, tmp_path / "model", ignore=shutil.ignore_patterns("checkpoints"))


@pytest.fixture
def save_graft(hub, tokenizer, tmp_path):
    """Saves a new attractor on a backbone from the Hub in one of `LAYOUTS`, and returns the model."""
    tiny_backbone("llama").save_pretrained(tmp_path / "base")
    hub.repos["them/base"] = {path.name: path.read_bytes() for path in (tmp_path / "base").iterdir()}

    def save(layout, folder):
        model = working_graft("them/base")
        tokenizer.save_pretrained(folder)
        if layout == "trained":
            save_trained(model, folder, None)
        else:
            model.save_pretrained(folder, max_shard_size="40KB" if layout == "sharded" else "1GB")
        return model

    return save


def publish(model, route, tmp_path, **options):
    if route == "push_to_hub":
        model.push_to_hub(REPO, **options)
    else:
        model.save_pretrained(tmp_path / "saved", push_to_hub=True, repo_id=REPO, **options)


def change_weights(path, factor):
    save_file({name: weight * factor for name, weight in load_file(path).items()}, path, {"format": "pt"})


def run_loss(folder):
    return read_record(folder / "results.json")["validation"]["metrics"]["loss"]


def shows(card, score):
    return f"| {score:.4g} |".encode() in card or repr(score).encode() in card


def strictly_parsed(text):
    return json.loads(text, parse_constant=pytest.fail)


@pytest.mark.parametrize(("first", "second"), [(a, b) for a in LAYOUTS for b in LAYOUTS if a != b])
def test_a_push_leaves_the_new_model_and_the_users_files(hub, save_graft, tmp_path, first, second):
    save_graft(first, tmp_path / "first")
    (tmp_path / "first/added_tokens.json").write_text("{}")
    push(tmp_path / "first", REPO)
    own = {"notes.md": b"1", "solver_mine.py": b"2", "probe.safetensors": b"3", "old/model.safetensors": b"4"}
    hub.repos[REPO] |= own
    meant = save_graft(second, tmp_path / "second")
    push(tmp_path / "second", REPO)
    assert hub.repos[REPO].keys() == files_to_publish(tmp_path / "second", REPO).keys() | own.keys()
    assert len(hub.commits) == 2
    torch.testing.assert_close(load_language_model(REPO)[0](IDS).logits, meant(IDS).logits)


@pytest.mark.parametrize(("first", "shard_size"), [("trained", "1GB"), ("whole", "40KB"), ("sharded", "1GB")])
def test_a_save_leaves_the_new_model_and_the_users_files(save_graft, tmp_path, first, shard_size):
    save_graft(first, tmp_path / "used")
    before = {path.name for path in (tmp_path / "used").iterdir() if "token" in path.name or "chat" in path.name}
    (tmp_path / "used/probe.safetensors").write_text("mine")
    meant = working_graft("them/base")
    for name in ("used", "fresh"):
        meant.save_pretrained(tmp_path / name, max_shard_size=shard_size)
    used, fresh = ({path.name for path in (tmp_path / name).iterdir()} for name in ("used", "fresh"))
    assert used == fresh | before | {"probe.safetensors"}
    torch.testing.assert_close(load_language_model(tmp_path / "used")[0](IDS).logits, meant(IDS).logits)


@pytest.mark.parametrize(
    ("route", "build"),
    [
        ("push_to_hub", random_model),
        ("save_pretrained", lambda: random_baseline("parcae")),
        ("push_to_hub", lambda: random_grid_model("maze-cpu")),
    ],
)
def test_every_class_replaces_an_older_model_from_python(hub, tmp_path, route, build):
    old = ("model.safetensors", "trained.json", "trained.safetensors", "adapter_config.json")
    hub.repos[REPO] = dict.fromkeys([*old, "notes.md"], b"{}")
    model = build()
    publish(model, route, tmp_path, max_shard_size="1KB")
    assert "notes.md" in hub.repos[REPO] and not hub.repos[REPO].keys() & old and len(hub.commits) == 1
    torch.testing.assert_close(AutoModel.from_pretrained(REPO).state_dict(), model.base_model.state_dict())


def test_a_save_that_fails_or_meets_an_adapter_loses_nothing(tmp_path, monkeypatch):
    random_model().save_pretrained(tmp_path / "model")
    get_peft_model(random_model(), LoraConfig()).save_pretrained(tmp_path / "adapter")
    before = snapshot(tmp_path)
    with pytest.raises(FileExistsError, match="PEFT adapter"):
        random_model().save_pretrained(tmp_path / "adapter")

    def full_disk(*_, **__):
        raise OSError("No space left on device")

    monkeypatch.setattr("transformers.modeling_utils.safe_save_file", full_disk)
    with pytest.raises(OSError, match="No space"):
        random_model(hidden_size=32).save_pretrained(tmp_path / "model")
    assert snapshot(tmp_path) == before


def test_a_failed_upload_keeps_the_save(hub, tmp_path):
    hub.fail("commit", 403)
    model = random_model()
    with pytest.raises(OSError, match="403"):
        publish(model, "save_pretrained", tmp_path)
    assert torch.equal(AutoModelForCausalLM.from_pretrained(tmp_path / "saved")(IDS).logits, model(IDS).logits)


@pytest.mark.parametrize("other", ["trained", "sharded"])
def test_a_folder_with_two_models_is_refused(hub, attractor, save_graft, tmp_path, other):
    save_graft("whole", tmp_path / "whole")
    save_graft(other, tmp_path / "mixed")
    shutil.copy(tmp_path / "whole/model.safetensors", tmp_path / "mixed")
    assert "holds two models" in attractor("push", tmp_path / "mixed", REPO).err and REPO not in hub.repos
    if other == "trained":
        assert "holds two models" in attractor("generate", tmp_path / "mixed", "The").err


@pytest.mark.parametrize("layout", LAYOUTS)
def test_weights_that_are_not_finite_or_are_cut_short_are_refused(hub, attractor, save_graft, tmp_path, layout):
    save_graft(layout, tmp_path / "model")
    path = max((tmp_path / "model").glob("*.safetensors"))
    whole = path.read_bytes()
    faults = [
        (lambda: change_weights(path, float("nan")), "not finite"),
        (lambda: change_weights(path, float("inf")), "not finite"),
        (lambda: path.write_bytes(b""), "damaged"),
        (lambda: path.write_bytes(whole[:-1]), "damaged"),
        (lambda: save_file({}, path), "incomplete"),
    ]
    for damage, message in faults:
        path.write_bytes(whole)
        damage()
        for flags in ([], ["--dry_run"]):
            result = attractor("push", tmp_path / "model", REPO, *flags)
            assert result.status == 1 and message in result.err and REPO not in hub.repos


@pytest.mark.parametrize("route", PYTHON_ROUTES)
def test_python_refuses_to_push_one_weight_that_is_not_finite(hub, tmp_path, route):
    model = random_model()
    model.model.norm.weight.data[3] = float("inf")
    with pytest.raises(ValueError, match=r"not finite: model\.norm\.weight"):
        publish(model, route, tmp_path)
    assert not hub.repos


@pytest.mark.parametrize("route", [*PYTHON_ROUTES, "push", "Trainer", "config"])
def test_no_route_publishes_a_local_path(hub, tokenizer, tmp_path, route):
    base = tmp_path / "secret-base"
    tiny_backbone("llama").save_pretrained(base)
    tokenizer.save_pretrained(base)
    model = AttractorForCausalLM.from_backbone(base)
    if route == "push":
        model.save_pretrained(tmp_path / "saved")
        load_tokenizer(str(base)).save_pretrained(tmp_path / "saved")
        push(tmp_path / "saved", REPO)
    elif route == "Trainer":
        AcceleratorState._reset_state(reset_partial_state=True)
        arguments = TrainingArguments(tmp_path / "saved", hub_model_id=REPO, report_to=[], use_cpu=True)
        Trainer(model, arguments, processing_class=load_tokenizer(str(base))).push_to_hub()
    elif route == "config":
        model.config.push_to_hub(REPO)
        load_tokenizer(str(base)).push_to_hub(REPO)
    else:
        publish(model, route, tmp_path)
    assert "config.json" in hub.repos[REPO]
    assert not [name for name, content in hub.repos[REPO].items() if b"secret-base" in content]


@pytest.mark.parametrize("is_edited", [False, True])
def test_scores_are_left_out_once_the_weights_have_changed(hub, attractor, folder, is_edited):
    record_evaluation(folder, "before", {"accuracy": 0.125})
    record_evaluation(folder, "both", {"accuracy": 0.375})
    (folder / "training.png").write_bytes(b"plot")
    if is_edited:
        (folder / "README.md").write_bytes((folder / "README.md").read_bytes() + OWN_WORDS)
    assert shows(files_to_publish(folder, REPO)["README.md"], run_loss(folder))
    change_weights(folder / "model.safetensors", 0.5)
    record_evaluation(folder, "both", {"loss": 7.25})
    assert "leaves out the scores" in attractor("push", folder, REPO).err
    card = hub.repos[REPO]["README.md"]
    assert [each.metric_value for each in ModelCard(card.decode()).data.eval_results] == [7.25]
    assert shows(card, 7.25) and not any(shows(card, score) for score in (run_loss(folder), 0.125, 0.375))
    assert card.endswith(OWN_WORDS) == is_edited and b"## Training" not in card
    assert "training.png" not in hub.repos[REPO] and b"training.png" not in card


@pytest.mark.parametrize("route", [*PYTHON_ROUTES, "push"])
@pytest.mark.parametrize("is_edited", [False, True])
def test_a_card_on_the_hub_keeps_its_scores_only_beside_the_same_weights(
    hub, folder, model, tmp_path, route, is_edited
):
    push(folder, REPO)
    hub.repos[REPO]["README.md"] += OWN_WORDS if is_edited else b""
    model.push_to_hub(REPO)
    assert shows(hub.repos[REPO]["README.md"], run_loss(folder))
    if route == "push":
        perturbed(model).save_pretrained(tmp_path / "other")
        push(tmp_path / "other", REPO)
    else:
        publish(perturbed(model), route, tmp_path)
    card = hub.repos[REPO]["README.md"]
    assert not shows(card, run_loss(folder)) and not ModelCard(card.decode()).data.eval_results
    assert card.endswith(OWN_WORDS) == is_edited
    assert is_edited or b"modeling-attractor" not in card or route == "push"


@pytest.mark.parametrize("is_edited", [False, True])
def test_a_save_of_other_weights_takes_the_scores_off_the_folders_card(folder, model, is_edited):
    path = folder / "README.md"
    path.write_bytes(path.read_bytes() + (OWN_WORDS if is_edited else b""))
    model.save_pretrained(folder)
    assert shows(path.read_bytes(), run_loss(folder))
    perturbed(model).save_pretrained(folder)
    card = path.read_bytes() if path.exists() else b""
    assert not shows(card, run_loss(folder)) and card.endswith(OWN_WORDS) == is_edited


def test_records_of_earlier_releases_count_as_far_as_the_run_vouches_for_them(hub, folder):
    write_record(folder / "evaluations/old.json", name="old", metrics={"accuracy": 0.125})
    assert shows(files_to_publish(folder, REPO)["README.md"], 0.125)
    results = read_record(folder / "results.json")
    del results["files"]
    write_record(folder / "results.json", **results)
    push(folder, REPO)
    card = hub.repos[REPO]["README.md"]
    assert b"## Training" in card and not shows(card, 0.125) and not shows(card, run_loss(folder))


@pytest.mark.parametrize("is_changed", [False, True])
def test_converting_carries_the_scores_of_the_same_weights_only(attractor, save_graft, folder, tmp_path, is_changed):
    save_graft("trained", tmp_path / "part")
    record_evaluation(tmp_path / "part", "any", {})
    files = read_record(next((tmp_path / "part/evaluations").iterdir()))["files"]
    write_record(tmp_path / "part/results.json", **read_record(folder / "results.json") | {"files": files})
    if is_changed:
        change_weights(tmp_path / "part/trained.safetensors", 0.5)
    assert attractor("convert", tmp_path / "part", tmp_path / "joined").status == 0
    assert shows(files_to_publish(tmp_path / "joined", REPO)["README.md"], run_loss(folder)) != is_changed


def test_the_words_of_a_file_of_sequences_are_published_only_when_asked(hub, attractor, tmp_path):
    rows = [f"patient Name{number} id {7000 + number} has cough,cold\n" for number in range(64)]
    (tmp_path / "p.csv").write_text("prompt,answer\n" + "".join(rows))
    run = tmp_path / "run"
    train(load_recipe("sequences", data=str(tmp_path / "p.csv"), max_steps=1, batch_tokens=64), run)
    for flags in ([], ["--dry_run"]):
        result = attractor("push", run, REPO, *flags)
        assert result.status == 1 and "--publish_vocabulary" in result.err and "Name1" not in result.err
    command = ["train", "sequences", "--data", tmp_path / "p.csv", "--max_steps", 1, "--output_dir", tmp_path / "next"]
    assert "--hub_private_repo" in attractor(*command, "--push_to_hub", "--hub_model_id", REPO).err
    assert not hub.repos and not (tmp_path / "next").exists()

    assert attractor("push", run, "me/private", "--private").status == 0 and "me/private" in hub.private
    assert attractor("push", run, REPO, "--publish_vocabulary").status == 0
    for word in (b"7001", b"Name1", b"cough"):
        assert [name for name, content in hub.repos[REPO].items() if word in content] == ["tokenizer.json"]

    write_record(run / "results.json", **read_record(run / "results.json") | {"example_prompt": "7000 7001 7002"})
    (run / "README.md").write_text('An edited card of an earlier release: generator("7000 7001 7002", ...)')
    assert b"7001" not in files_to_publish(run, REPO, private=True)["README.md"]


def test_a_diverged_run_writes_valid_json(small_recipe, tmp_path, monkeypatch):
    scores = {"loss": float("nan"), "perplexity": float("inf")}
    monkeypatch.setattr("attractor_training.tasks.text.TextTask.validate", lambda _: dict(scores))
    with pytest.raises(FloatingPointError):
        train(small_recipe(max_steps=2), tmp_path / "run")
    written = {path.name: strictly_parsed(path.read_text()) for path in (tmp_path / "run").rglob("*.json")}
    assert written["results.json"]["validation"]["metrics"] == {"loss": None, "perplexity": None}
    assert "No score was recorded" in (tmp_path / "run/README.md").read_text()


def test_records_of_scores_that_are_not_finite_are_valid_json(attractor, folder, corpus_file, tmp_path):
    change_weights(folder / "model.safetensors", float("nan"))
    attractor("eval", "perplexity", folder, "--data", corpus_file, "--limit", 2, "--solver_max_iter", 1, "--record")
    (record,) = (folder / "evaluations").iterdir()
    assert strictly_parsed(record.read_text())["metrics"]["perplexity"] is None
    write_json_lines(tmp_path / "rows.jsonl", [{"a": [float("inf"), 1.5], "b": "NaN"}])
    assert strictly_parsed((tmp_path / "rows.jsonl").read_text()) == {"a": [None, 1.5], "b": "NaN"}
