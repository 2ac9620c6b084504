import json
import math
import shutil

import pytest
import torch
from transformers import GPT2Config, GPT2LMHeadModel

from attractor_data.text.corpus import open_corpus
from attractor_data.text.split import Split
from attractor_eval.perplexity import perplexity
from forks import finish, start_processes
from helpers import metrics, stories

DOCUMENTS = ["é", "A short one.", "<|eos|> is text", " ".join(stories(2))[:110], stories(1, seed=1)[0][:50]]


def direct_nats(model, tokenizer, text, context):
    """One token at a time, each from the context that its window gives it."""
    ids, nats = tokenizer(text, split_special_tokens=True, verbose=False).input_ids, 0.0
    for position in range(1, len(ids)):
        window_end = min(len(ids) - 1, -(-position // context) * context)
        logits = model(torch.tensor([ids[max(0, window_end - context) : position]])).logits
        nats -= logits[0, -1].log_softmax(-1)[ids[position]].item()
    return nats, len(ids) - 1


@pytest.mark.parametrize("kind", ["attractor", "gpt2"])
def test_it_agrees_with_a_direct_computation_at_any_batch_size(model, tokenizer, kind):
    if kind == "gpt2":
        model = GPT2LMHeadModel(GPT2Config(vocab_size=384, n_positions=24, n_embd=8, n_layer=1, n_head=2)).eval()
    model.double().requires_grad_(False).config.update({"solver_max_iter": 2, "max_position_embeddings": 24})
    nats, counts = zip(*(direct_nats(model, tokenizer, text, 24) for text in DOCUMENTS), strict=True)
    assert max(counts) > 2 * 24
    for batch_size in (1, 3, 16):
        scores = perplexity(model, tokenizer, DOCUMENTS, batch_size)
        assert scores["tokens"] == sum(counts)
        assert scores["loss"] == pytest.approx(sum(nats) / sum(counts), rel=1e-6)
        assert scores["perplexity"] == pytest.approx(math.exp(scores["loss"]))
        assert scores["bits_per_byte"] == pytest.approx(sum(nats) / math.log(2) / len("".join(DOCUMENTS).encode()))
        assert scores.get("solver_iterations") == (2 if kind == "attractor" else None)


def test_trainings_validation_is_this_perplexity(trained_folder, model, tokenizer):
    held_out = Split.hold_out(open_corpus("python-reference"), 2).validation
    logged = metrics(trained_folder)[-1]
    precision = 1e-2 if torch.cpu._is_avx512_bf16_supported() else 1e-6  # training then validates in bfloat16
    assert perplexity(model, tokenizer, held_out)["loss"] == pytest.approx(logged["eval_loss"], rel=precision)


def test_the_command_prints_one_json_document(attractor, trained_folder, model, tokenizer, corpus_file):
    result = attractor(
        "eval", "perplexity", trained_folder, "--data", corpus_file, "--limit", 5, "--solver_max_iter", 1, "--json"
    )
    scores = json.loads(result.out)
    assert scores.pop("solver_warning") in result.err
    assert scores == pytest.approx(perplexity(model, tokenizer, stories(5), solver_max_iter=1))


def test_two_processes_share_the_work_and_print_once(trained_folder, model, tokenizer, corpus_file):
    command = [
        "-m",
        "attractor_cli",
        "eval",
        "perplexity",
        trained_folder,
        "--data",
        corpus_file,
        "--limit",
        9,
        "--json",
    ]
    scores = json.loads(finish(start_processes(2, *command, "--solver_max_iter", 3)))
    assert "converge" in scores.pop("solver_warning")
    assert scores == pytest.approx(perplexity(model, tokenizer, stories(9), solver_max_iter=3), rel=1e-4)


def test_what_is_missing_is_named(attractor, trained_folder, corpus_file, tmp_path):
    bare = shutil.copytree(trained_folder, tmp_path / "bare", ignore=shutil.ignore_patterns("tokenizer*"))
    for arguments, message in (
        ([trained_folder, "--data", tmp_path / "none.txt"], "none.txt does not exist"),
        ([tmp_path / "none", "--data", corpus_file], "none is not a folder"),
        ([bare, "--data", corpus_file], "has no tokenizer"),
        ([trained_folder, "--data", corpus_file, "--device", "abacus"], "Cannot use the device"),
    ):
        result = attractor("eval", "perplexity", *arguments)
        assert result.status == 1 and message in result.err and not result.out
