import json
import runpy
import sys

import pytest
import torch
from peft import LoraConfig, PeftModel, get_peft_model

from attractor_eval.perplexity import perplexity
from attractor_training.recipes.loading import load_recipe
from attractor_training.train import train
from helpers import ROOT, metrics, stories
from modeling_attractor import AttractorForCausalLM


@pytest.mark.parametrize("example", ["finetune_trainer", "finetune_lora", "finetune_sft"])
def test_the_example_lowers_the_loss_on_unseen_text(example, trained_folder, model, tokenizer, tmp_path, monkeypatch):
    from accelerate.state import AcceleratorState

    corpus_file = tmp_path / "short.jsonl"
    corpus_file.write_text("".join(json.dumps({"text": text[:60]}) + "\n" for text in stories(120)))
    AcceleratorState._reset_state(reset_partial_state=True)
    monkeypatch.setattr(sys, "argv", [example, str(trained_folder), str(corpus_file), str(tmp_path / "tuned")])
    runpy.run_path(str(ROOT / "examples" / f"{example}.py"))
    unseen = [text[:60] for text in stories(10, seed=1)]
    tuned = AttractorForCausalLM.from_pretrained(tmp_path / "tuned")
    assert perplexity(tuned, tokenizer, unseen)["loss"] < perplexity(model, tokenizer, unseen)["loss"] - 0.3


@pytest.mark.parametrize("checkpointing", [False, True])
def test_lora_on_the_attractor_alone_learns_and_merges(model, trained_folder, tokens, checkpointing, tmp_path):
    if checkpointing:
        model.activation_checkpointing_enable()
    adapted = get_peft_model(model, LoraConfig(task_type="CAUSAL_LM", target_modules=r".*attractor.*_proj")).train()
    trainable = {name: weight for name, weight in adapted.named_parameters() if weight.requires_grad}
    assert len(trainable) == 24 and all("attractor" in name for name in trainable)
    optimizer, losses = torch.optim.Adam(trainable.values(), lr=5e-3), []
    for _ in range(20):
        optimizer.zero_grad()
        (loss := adapted(tokens, labels=tokens).loss).backward()
        optimizer.step()
        losses.append(loss.item())
    assert losses[-1] < losses[0] - 0.5

    budget = {"solver_tol": 0, "solver_max_iter": 6}
    unmerged = adapted.eval()(tokens, **budget).logits
    adapted.save_pretrained(tmp_path)
    reloaded = PeftModel.from_pretrained(AttractorForCausalLM.from_pretrained(trained_folder), tmp_path)
    assert torch.equal(reloaded(tokens, **budget).logits, unmerged)
    torch.testing.assert_close(adapted.merge_and_unload()(tokens, **budget).logits, unmerged, rtol=0, atol=1e-3)


def test_an_adapter_on_the_head_counts_in_the_chunked_loss(model, tokens):
    adapted = get_peft_model(model, LoraConfig(target_modules=["lm_head"], init_lora_weights=False))
    torch.testing.assert_close(
        adapted(tokens, labels=tokens, skip_logits=True).loss, adapted(tokens, labels=tokens).loss
    )


def test_init_from_starts_at_the_saved_weights_with_their_tokenizer(trained_folder, model, corpus_file, tmp_path):
    run = {"init_from": trained_folder, "data": corpus_file, "batch_tokens": 192, "gradient": "one_step"}
    train(load_recipe("tiny", **run, max_steps=1, learning_rate=0, muon_learning_rate=0), tmp_path / "still")
    still = AttractorForCausalLM.from_pretrained(tmp_path / "still")
    torch.testing.assert_close(still.state_dict(), model.state_dict(), rtol=0, atol=0)
    assert still.config.gradient == "one_step"
    assert (tmp_path / "still/tokenizer.json").read_text() == (trained_folder / "tokenizer.json").read_text()

    train(load_recipe("tiny", **run, max_steps=12), tmp_path / "tuned")
    assert metrics(tmp_path / "tuned")[-1]["eval_loss"] < metrics(tmp_path / "still")[-1]["eval_loss"] - 0.5


def test_init_from_refuses_another_shape(trained_folder, corpus_file, tmp_path):
    with pytest.raises(ValueError, match="hidden_size cannot change"):
        train(load_recipe("tiny", init_from=trained_folder, data=corpus_file, hidden_size=64), tmp_path / "run")
