"""QLoRA: runs on a backbone that bitsandbytes has quantized."""

import json

import pytest
import torch
from safetensors.torch import load_file
from transformers import AutoModelForCausalLM, BitsAndBytesConfig

from attractor_data import open_corpus
from attractor_eval.perplexity import perplexity
from attractor_hub import load_language_model
from attractor_training.recipes.loading import load_recipe
from attractor_training.train import train
from backbones import tiny_backbone
from conversations import write_rows
from helpers import as_if_killed, stories

pytest.importorskip("bitsandbytes")

SHORT = {"max_steps": 4, "save_steps": 2, "batch_tokens": 64, "sequence_length": 16, "shuffle_tokens": 0}
SHORT |= {"mixed_precision": "no", "warmup_steps": 0}


@pytest.fixture
def recipe(tmp_path, tokenizer, corpus_file):
    tiny_backbone("llama", vocab_size=len(tokenizer)).save_pretrained(tmp_path / "llama")
    tokenizer.save_pretrained(tmp_path / "llama")
    validation = write_rows(tmp_path / "validation.jsonl", [{"text": text} for text in stories(2, seed=1)])
    given = {"backbone": tmp_path / "llama", "data": corpus_file, "eval_data": validation} | SHORT
    return lambda **fields: load_recipe("pretrained", **given | fields)


def assert_has_the_validated_loss(run, recipe):
    validated = json.loads((run / "results.json").read_text())["validation"]["metrics"]["loss"]
    documents = list(open_corpus(recipe.eval_data))
    model, tokenizer = load_language_model(str(run))
    found = perplexity(model, tokenizer, documents, batch_size=recipe.per_device_train_batch_size)["loss"]
    assert found == pytest.approx(validated, abs=1e-5)
    return found


@pytest.mark.parametrize(
    "fields",
    [
        {"load_in_4bit": True},
        {"load_in_8bit": True},
        {"load_in_4bit": True, "save_only_trained": True},
        {"load_in_4bit": True, "backbone_training": "frozen"},
    ],
    ids=str,
)
def test_a_run_ends_in_the_model_that_it_validated(recipe, tmp_path, fields):
    train(recipe(**fields), tmp_path / "run")
    loss = assert_has_the_validated_loss(tmp_path / "run", recipe())
    assert loss < perplexity(*load_language_model(str(tmp_path / "llama")), open_corpus(recipe().eval_data))["loss"]


def test_a_quantized_checkpoint_stays_quantized_resumes_and_trains_further(recipe, tmp_path, tokenizer):
    settings = BitsAndBytesConfig(load_in_4bit=True, bnb_4bit_compute_dtype="float16")
    AutoModelForCausalLM.from_pretrained(tmp_path / "llama", quantization_config=settings).save_pretrained(
        tmp_path / "4bit"
    )
    tokenizer.save_pretrained(tmp_path / "4bit")
    run = tmp_path / "run"
    train(recipe(backbone=tmp_path / "4bit"), run)
    weights = as_if_killed(run)
    train(recipe(backbone=tmp_path / "4bit"), run)
    assert (run / "model.safetensors").read_bytes() == weights
    assert json.loads((run / "config.json").read_text())["quantization_config"]["bnb_4bit_compute_dtype"] == "float32"
    name = "layers.0.mlp.up_proj"
    ours = load_file(run / "model.safetensors")[f"model.backbone.{name}.base_layer.weight"]
    assert torch.equal(ours, load_file(tmp_path / "4bit/model.safetensors")[f"model.{name}.weight"])

    train(recipe(backbone=None, init_from=run), tmp_path / "further")
    assert assert_has_the_validated_loss(tmp_path / "further", recipe()) < assert_has_the_validated_loss(run, recipe())


def test_an_export_has_ordinary_weights_with_the_adapter_in_them(recipe, tmp_path, attractor):
    train(recipe(load_in_4bit=True, backbone_learning_rate=0.02), tmp_path / "run")
    report = json.loads(attractor("export", tmp_path / "run", tmp_path / "out", "--force", "--json").out)
    exported, tokenizer = load_language_model(str(tmp_path / "out"))
    assert not hasattr(exported.config, "quantization_config")
    loss = perplexity(exported, tokenizer, open_corpus(recipe().eval_data))["loss"]
    assert loss == pytest.approx(report["loss_without_solver"], abs=1e-2)
    assert (
        loss < perplexity(*load_language_model(str(tmp_path / "llama")), open_corpus(recipe().eval_data))["loss"] - 0.1
    )


def test_quantized_weights_cannot_be_trained_in_full(recipe, tmp_path):
    with pytest.raises(ValueError, match="cannot be trained in full"):
        train(recipe(load_in_4bit=True, backbone_training="full"), tmp_path / "run")
