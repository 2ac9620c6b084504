"""What a run chooses on a GPU, with a CPU in its place: the backbone's dtype, and a micro-batch that fits."""

import pytest
import torch

from attractor_training.recipes.loading import load_recipe
from attractor_training.recipes.memory import estimate_memory
from attractor_training.tasks import grafts
from attractor_training.tasks.text import TextTask
from attractor_training.train import train
from backbones import perturbed, tiny_backbone
from conversations import write_pairs
from helpers import flags, metrics, relative_error

IDS = torch.arange(3, 35).view(2, 16)


@pytest.fixture
def backbone(tmp_path, tokenizer):
    tiny_backbone("llama", vocab_size=len(tokenizer)).half().save_pretrained(tmp_path / "backbone")
    tokenizer.save_pretrained(tmp_path / "backbone")
    return tmp_path / "backbone"


@pytest.fixture
def questions(tmp_path):
    return write_pairs(tmp_path / "questions.jsonl", [(f"{number}?", "No.") for number in range(12)])


def open_graft(recipe):
    torch.manual_seed(0)
    return grafts.open_graft(recipe, grafts.planned_config(recipe), None).train()


def gradient_in_a_step_of(step_tokens, model, precision):
    with torch.autocast("cpu", torch.bfloat16, enabled=precision == "bf16"):
        summed_loss = model(IDS, labels=IDS, num_items_in_batch=1, skip_logits=True).loss
    trained = {name: weight for name, weight in model.named_parameters() if weight.requires_grad}
    gradients = torch.autograd.grad(summed_loss / step_tokens, list(trained.values()))
    return {name: step_tokens * gradient for name, gradient in zip(trained, gradients, strict=True)}


@pytest.mark.parametrize("mode", ["lora", "frozen"])
@pytest.mark.parametrize(("precision", "tolerance"), [("no", 1e-5), ("bf16", 0.05)])
def test_a_float16_backbones_gradient_is_accurate_in_a_large_step(backbone, monkeypatch, mode, precision, tolerance):
    recipe = load_recipe("pretrained", backbone=backbone, backbone_training=mode, mixed_precision=precision)
    reference = open_graft(recipe).float()
    monkeypatch.setattr(grafts, "training_device", lambda: torch.device("cuda"))
    model = open_graft(recipe)
    for part in ("attractor", "lora"):  # Some of their weights start at zero, which leaves others without a gradient.
        perturbed(reference, part, 0.05).train()
    model.load_state_dict(reference.state_dict())

    expected = gradient_in_a_step_of(32, reference, "no")
    assert relative_error(gradient_in_a_step_of(2**22, model, precision), expected) < tolerance
    # Autocast protects the gradient, so there the backbone still takes only half the memory.
    assert model.lm_head.weight.dtype == (torch.float16 if precision == "bf16" else torch.float32)


def test_conversations_take_any_batch_and_their_micro_batch_fits(backbone, questions, tmp_path, monkeypatch):
    fields = {"backbone": backbone, "data": questions, "max_steps": 1, "sequence_length": 64, "batch_tokens": 127}
    fields |= {"mixed_precision": "no", "eval_documents": 1}
    rows = []
    loss = TextTask.loss
    monkeypatch.setattr(TextTask, "loss", lambda *given: rows.append(len(given[2]["input_ids"])) or loss(*given))
    train(load_recipe("pretrained", **fields), tmp_path / "whole")
    assert max(rows) > 2

    # Two rows of packed text would hold the whole batch, but there are more conversations than that in a step.
    rows.clear()
    gigabytes = estimate_memory(load_recipe("pretrained", **fields), 1, "no").bytes_for(2.5) / 0.85e9
    train(load_recipe("pretrained", **fields, device_memory_gb=gigabytes), tmp_path / "fitted")
    assert max(rows) == 2
    assert metrics(tmp_path / "fitted")[-1]["loss"] == pytest.approx(metrics(tmp_path / "whole")[-1]["loss"], rel=1e-5)


@pytest.mark.parametrize("recipe", ["pretrained", "tiny"])
def test_a_plan_refuses_an_odd_batch_only_for_plain_text(
    attractor, backbone, questions, corpus_file, monkeypatch, recipe
):
    monkeypatch.setenv("WORLD_SIZE", "8")
    fields = {"batch_tokens": 100, "device_memory_gb": 80} | ({"backbone": backbone} if recipe == "pretrained" else {})
    command = ["train", recipe, *flags(fields), "--dry_run", "--data"]
    assert attractor(*command, questions).status == 0
    assert "must be a multiple of sequence_length" in attractor(*command, corpus_file).err
