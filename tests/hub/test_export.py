"""`attractor export` writes a model that needs none of our code, and says what leaving the solver out costs."""

import json
import math

import pytest
import torch
from transformers import AutoModelForCausalLM

from attractor_hub.exporting.stock_models import stock_model
from attractor_training import load_recipe
from attractor_training.train import train
from backbones import tiny_backbone, working_graft
from forks import python
from helpers import WITHOUT_OUR_PACKAGES, random_baseline, random_model, stories

IDS = torch.randint(3, 40, (2, 20), generator=torch.Generator().manual_seed(0))
RUN_CARD = """
import re, torch
from transformers import AutoModelForCausalLM

exec(re.search(r"```python\\n(.*?)```", open("out/README.md").read(), re.DOTALL)[1])
model = AutoModelForCausalLM.from_pretrained("out", trust_remote_code=False)
tokens, logits = torch.load("expected.pt", weights_only=True)
torch.testing.assert_close(model(tokens).logits, logits, rtol=0, atol=2e-5)
"""


@torch.no_grad()
def test_the_folder_gives_our_logits_without_our_package(attractor, trained_folder, model, tokens, tmp_path):
    result = attractor("export", trained_folder, tmp_path / "out", "--force", "--json")
    report = json.loads(result.out)
    validated = json.loads((trained_folder / "results.json").read_text())["validation"]
    assert report["loss_with_solver"] == pytest.approx(validated["metrics"]["loss"], abs=1e-4)
    assert (result.status, report["exported"], report["data"]) == (0, True, validated["name"])
    card = (tmp_path / "out/README.md").read_text()
    assert f"{report['loss_with_solver']:.4f}" in card and f"{report['loss_without_solver']:.4f}" in card
    assert not list((tmp_path / "out").glob("*.py"))

    torch.save((tokens, model(tokens, solver_max_iter=0).logits), tmp_path / "expected.pt")
    python("-c", WITHOUT_OUR_PACKAGES + RUN_CARD, cwd=tmp_path)


@pytest.mark.parametrize(
    "fields", [{"q_norm_weight": True, "rope_theta": 100}, {"tie_word_embeddings": False}], ids=str
)
@torch.no_grad()
def test_other_shapes_of_the_papers_model(fields):
    model = random_model(**fields)
    model.generation_config.update(solver_tol=0.1)
    stock = stock_model(model)
    torch.testing.assert_close(stock(IDS).logits, model(IDS, solver_max_iter=0).logits, rtol=0, atol=2e-5)
    options = {"max_new_tokens": 4, "do_sample": False}
    assert torch.equal(stock.generate(IDS, **options), model.generate(IDS, solver_max_iter=0, **options))


def test_a_clearly_worse_model_is_not_written(attractor, tokenizer, corpus_file, tmp_path):
    # This model's attractor learns the text, and its backbone stays random.
    tiny_backbone("llama", vocab_size=len(tokenizer)).save_pretrained(tmp_path / "llama")
    fields = {"backbone": tmp_path / "llama", "tokenizer": tmp_path / "llama", "data": corpus_file, "max_steps": 12}
    tokenizer.save_pretrained(tmp_path / "llama")
    fields |= {"backbone_training": "frozen", "batch_tokens": 64, "sequence_length": 16, "muon_learning_rate": 0.1}
    train(load_recipe("pretrained", **fields, eval_documents=3, mixed_precision="no"), tmp_path / "run")

    result = attractor("export", tmp_path / "run", tmp_path / "out", "--json")
    report = json.loads(result.out)
    assert report["perplexity_ratio"] == pytest.approx(
        math.exp(report["loss_without_solver"] - report["loss_with_solver"])
    )
    assert report["perplexity_ratio"] > 1.05 and not report["exported"] and not (tmp_path / "out").exists()
    assert result.status == 1 and "--force" in result.err

    corpus_file.write_text("".join(json.dumps({"text": text}) + "\n" for text in stories(90, seed=3)))
    assert "no longer gives the documents" in attractor("export", tmp_path / "run", tmp_path / "out").err
    corpus_file.unlink()
    assert "with --data" in attractor("export", tmp_path / "run", tmp_path / "out").err


@pytest.mark.parametrize("fields", [{"num_attractor_layers": 0}, {"save_only_trained": True}], ids=str)
@torch.no_grad()
def test_a_lora_run_becomes_its_backbones_class(attractor, tokenizer, corpus_file, tmp_path, fields):
    backbone = tiny_backbone("qwen3", vocab_size=len(tokenizer))
    backbone.save_pretrained(tmp_path / "private")
    tokenizer.save_pretrained(tmp_path / "private")
    fields = fields | {"max_steps": 3, "batch_tokens": 64, "sequence_length": 16, "mixed_precision": "no"}
    with torch.enable_grad():
        train(load_recipe("pretrained", backbone=tmp_path / "private", data=corpus_file, **fields), tmp_path / "run")
    scoring = ["--data", corpus_file, "--limit", 3, "--json"]
    report = json.loads(attractor("export", tmp_path / "run", tmp_path / "out", *scoring).out)

    exported = AutoModelForCausalLM.from_pretrained(tmp_path / "out")
    assert type(exported) is type(backbone) and not torch.allclose(
        exported(IDS).logits, backbone(IDS).logits, atol=1e-4
    )
    scores = json.loads(attractor("eval", "perplexity", tmp_path / "out", *scoring).out)
    assert scores["loss"] == pytest.approx(report["loss_without_solver"], abs=1e-5)
    assert not any(str(tmp_path).encode() in file.read_bytes() for file in (tmp_path / "out").iterdir())


@pytest.mark.parametrize(
    ("make", "reason"),
    [
        (lambda: random_model(distance_biases=4), "has distance_biases"),
        (lambda: random_model(sliding_window=4), "has a sliding_window"),
        (lambda: random_model(num_backbone_layers=0), "no backbone"),
        (lambda: random_baseline("parcae"), "Only an Attractor language model"),
    ],
)
def test_what_no_stock_class_computes_is_refused(make, reason):
    with pytest.raises(ValueError, match=reason):
        stock_model(make())


def test_an_attractor_that_answers_a_task_is_not_judged_by_prose(attractor, tokenizer, corpus_file, tmp_path):
    working_graft(tiny_backbone("llama", vocab_size=len(tokenizer)), hidden_size=16, output_gate=True).save_pretrained(
        tmp_path / "model"
    )
    tokenizer.save_pretrained(tmp_path / "model")
    command = ["export", tmp_path / "model", tmp_path / "out", "--data", corpus_file, "--limit", 1]
    assert "--train_on answers" in attractor(*command).err and not (tmp_path / "out").exists()
    assert attractor(*command, "--force").status == 0
    assert "trusts_backbone" not in (tmp_path / "out/generation_config.json").read_text()


def test_a_folder_is_not_overwritten_and_a_bare_model_needs_data(attractor, model, tokenizer, tmp_path):
    model.save_pretrained(tmp_path / "model")
    tokenizer.save_pretrained(tmp_path / "model")
    assert "already exists" in attractor("export", tmp_path / "model", tmp_path / "model").err
    assert "with --data" in attractor("export", tmp_path / "model", tmp_path / "out").err
