"""Training on conversations, and training a saved model further."""

import json

import numpy as np
import pytest
import torch
from transformers import AutoModelForCausalLM, AutoTokenizer

from attractor_data import open_corpus
from attractor_data.text.split import Split
from attractor_eval import sample
from attractor_hub import load_language_model
from attractor_training.recipes.loading import load_recipe
from attractor_training.tasks.data_sources import DataRules
from attractor_training.tasks.sequence_data import open_sequences
from attractor_training.train import train
from backbones import tiny_backbone
from conversations import NUMBERED, PAIRS, downloaded, turns, write_pairs, write_rows
from forks import finish, start_processes
from helpers import SMALL_BASELINE_RUN, SMALL_RUN, as_if_killed, flags, metrics

SHORT = {"max_steps": 4, "save_steps": 2, "batch_tokens": 192, "eval_documents": 1, "mixed_precision": "no"}
SHORT["solver_max_iter"] = 4
UNEVEN = [(question, answer * (1 + number % 3)) for number, (question, answer) in enumerate(NUMBERED[:21])]


@pytest.fixture
def backbone(tmp_path):
    tokenizer = downloaded("HuggingFaceTB/SmolLM2-135M-Instruct")
    tiny_backbone("llama", vocab_size=len(tokenizer), max_position_embeddings=128).save_pretrained(tmp_path / "base")
    tokenizer.save_pretrained(tmp_path / "base")
    return tmp_path / "base"


def test_a_steps_loss_is_the_mean_over_its_answers_however_it_is_shared_out(backbone, tmp_path):
    data, tokenizer = write_pairs(tmp_path / "a.jsonl", UNEVEN), AutoTokenizer.from_pretrained(backbone)
    held_out = [chat.messages for chat in Split.hold_out(open_corpus(str(data)), 1).validation]
    model, losses = AutoModelForCausalLM.from_pretrained(backbone), []
    for pair in (pair for pair in UNEVEN if turns(*pair) not in held_out):
        prompt = tokenizer.apply_chat_template(turns(pair[0]), add_generation_prompt=True).input_ids
        ids = torch.tensor(prompt + tokenizer(f"{pair[1]}<|im_end|>").input_ids)
        logits = model(ids[None]).logits[0, len(prompt) - 1 : -1]
        losses += torch.nn.functional.cross_entropy(logits, ids[len(prompt) :], reduction="none").tolist()

    run = SHORT | {"backbone": backbone, "data": data, "max_steps": 1, "batch_tokens": 4096}
    train(load_recipe("pretrained", **run, per_device_train_batch_size=20), tmp_path / "whole")
    command = ["-m", "attractor_training", "pretrained", *flags(run), "--per_device_train_batch_size", 3]
    finish(start_processes(2, *command, "--output_dir", tmp_path / "shared"))
    whole, shared = metrics(tmp_path / "whole")[-1], metrics(tmp_path / "shared")[-1]
    assert whole["tokens"] == shared["tokens"] == len(losses)
    assert [whole["loss"], shared["loss"]] == pytest.approx([np.mean(losses)] * 2, rel=1e-5)
    assert shared["grad_norm"] == pytest.approx(whole["grad_norm"], rel=1e-4)


def test_epochs_see_each_example_once_and_a_killed_run_resumes_bit_for_bit(trained_folder, tmp_path):
    data, run = write_pairs(tmp_path / "a.jsonl", NUMBERED[:21]), SHORT | {"init_from": trained_folder}
    del run["max_steps"]
    for epochs in (1, 2):
        recipe = load_recipe("finetune", **run, data=data, num_train_epochs=epochs)
        train(recipe, tmp_path / str(epochs))
    once, twice = metrics(tmp_path / "1")[-1], metrics(tmp_path / "2")[-1]
    assert (twice["step"], twice["tokens"]) == (2 * once["step"], 2 * once["tokens"]) and once["step"] > 2
    assert twice["eval_loss"] < once["eval_loss"] and "eval_exact_match" in twice
    weights = as_if_killed(tmp_path / "2")
    train(recipe, tmp_path / "2")
    assert (tmp_path / "2/model.safetensors").read_bytes() == weights


def test_a_process_may_be_left_without_an_example(trained_folder, tmp_path):
    run = SHORT | {"init_from": trained_folder, "data": write_pairs(tmp_path / "a.jsonl"), "batch_tokens": 8}
    train(load_recipe("finetune", **run), tmp_path / "one")
    finish(start_processes(2, "-m", "attractor_training", "finetune", *flags(run), "--output_dir", tmp_path / "two"))
    one, two = (next(row for row in metrics(tmp_path / name) if "loss" in row) for name in ("one", "two"))
    assert (two["loss"], two["grad_norm"]) == pytest.approx((one["loss"], one["grad_norm"]), rel=1e-4)


def test_examples_that_are_too_long_are_counted(attractor, trained_folder, tmp_path):
    data = write_pairs(tmp_path / "a.jsonl", [*PAIRS, ("cat " * 200, "no"), *[(each, "cat " * 200) for each in "ab"]])
    done = attractor("data", data, "--tokenizer", trained_folder, "--sequence_length", 96)
    assert "3 of 9 examples are longer than 96 tokens: 2 lose their end, and 1 are left out" in done.out
    done = attractor("train", "finetune", "--init_from", trained_folder, "--data", data, "--output_dir", tmp_path / "r")
    assert done.status == 0 and "are longer than 96 tokens" in done.err


def test_a_conversation_that_fits_the_context_is_trained_on_whole(tmp_path, tokenizer, caplog):
    tiny_backbone("llama", vocab_size=len(tokenizer), max_position_embeddings=2048).save_pretrained(tmp_path / "base")
    tokenizer.save_pretrained(tmp_path / "base")
    data = write_pairs(tmp_path / "a.jsonl", [("Where?", "a " * 600 + "b " * 600)])
    run = SHORT | {"max_steps": 1, "data": data, "eval_data": write_pairs(tmp_path / "b.jsonl", PAIRS[:1])}
    train(load_recipe("pretrained", backbone=tmp_path / "base", num_attractor_layers=0, **run), tmp_path / "run")
    assert metrics(tmp_path / "run")[-1]["tokens"] > 1200 and "longer than" not in caplog.text


def test_training_stops_at_a_lost_call_or_column_and_goes_on_once_told_to(attractor, trained_folder, tmp_path):
    call = {"role": "assistant", "tool_calls": [{"function": {"name": "find_bed"}}]}
    calls = write_rows(tmp_path / "a.jsonl", [{"messages": [*turns(question), call]} for question, _ in PAIRS])
    hints = write_pairs(tmp_path / "b.jsonl", [(*pair, "Look north.") for pair in PAIRS], ("query", "answer", "hint"))
    command = ["train", "finetune", "--init_from", trained_folder, "--max_steps", 1, "--output_dir", tmp_path / "run"]
    assert "no place for tool calls" in attractor(*command, "--data", calls).err
    assert "--ignore_columns hint" in attractor(*command, "--data", hints).err
    assert attractor(*command, "--data", hints, "--ignore_columns", "hint").status == 0
    assert attractor("data", hints, "--ignore_columns", "hint").status == 0


def test_the_spellings_of_a_labelled_sequence_are_held_out_together(tmp_path):
    pairs = [(spelling.format(pot), "x") for spelling in ("pot {}", "Pot {}", "pot {} ?") for pot in range(4)]
    recipe = load_recipe("sequences", data=write_pairs(tmp_path / "a.jsonl", pairs), eval_sequences=1)
    for rules, trained_rows in ((DataRules(), 9), (DataRules(holds_out_near_copies=False), 11)):
        drawn = [row for step in range(9) for row in open_sequences(recipe, None, rules).draw(3, step)]
        assert len({tuple(row.tokens) for row in drawn}) == trained_rows


def test_only_the_fine_tuning_recipes_score_answers_alone(trained_folder):
    assert {load_recipe(name).train_on for name in ("tiny", "140m", "bytes", "transformer-tiny")} == {"all"}
    assert load_recipe("pretrained").train_on == load_recipe("finetune", init_from=trained_folder).train_on == "answers"


@pytest.mark.parametrize("small", [False, True])
@pytest.mark.slow
def test_a_graft_trains_further_from_where_it_ended(backbone, tmp_path, caplog, small):
    caplog.set_level("INFO", "attractor_training")
    run = SHORT | {"data": write_pairs(tmp_path / "a.jsonl"), "save_only_trained": small}
    train(load_recipe("pretrained", backbone=backbone, **run), tmp_path / "first")
    train(recipe := load_recipe("finetune", init_from=tmp_path / "first", **run), tmp_path / "second")
    ended, rows = metrics(tmp_path / "first")[-1]["eval_loss"], metrics(tmp_path / "second")
    assert f"Before training: loss {ended:.4g}." in caplog.text
    assert rows[-1]["eval_loss"] < ended
    ids = torch.arange(9)[None]
    finished = load_language_model(str(tmp_path / "second"))[0](ids).logits
    if not small:
        as_if_killed(tmp_path / "second")
        train(recipe, tmp_path / "second")
    last = load_language_model(str(max((tmp_path / "second/checkpoints").iterdir())))[0](ids).logits
    torch.testing.assert_close(last, finished, rtol=0, atol=1e-4)


def test_a_baseline_trains_further_on_text_with_no_worker_threads(attractor, corpus_file, tmp_path):
    train(load_recipe("transformer-tiny", **SMALL_BASELINE_RUN, data=corpus_file), tmp_path / "first")
    given = {"init_from": tmp_path / "first", "data": corpus_file, "num_train_epochs": 1, "dataloader_num_workers": 0}
    assert attractor("train", "finetune", *flags(given), "--output_dir", tmp_path / "second").status == 0
    assert metrics(tmp_path / "second")[-1]["eval_loss"] < metrics(tmp_path / "first")[-1]["eval_loss"]


def test_sequences_take_their_shape_from_the_saved_model_and_refuse_only_the_users_own(attractor, tmp_path):
    short = {"max_steps": 2, "eval_sequences": 4, "eval_lengths": 4, "data": "cups", "max_length": 4}
    train(load_recipe("sequences", **short, hidden_size=8, num_attention_heads=1), tmp_path / "first")
    command = ["train", "sequences", "--init_from", tmp_path / "first", *flags(short), "--output_dir"]
    assert attractor(*command, tmp_path / "second").status == 0
    assert json.loads((tmp_path / "second/config.json").read_text())["hidden_size"] == 8
    assert "hidden_size" in attractor(*command, tmp_path / "third", "--hidden_size", 16).err


def test_a_file_of_token_ids_trains_and_resumes_bit_for_bit(trained_folder, tmp_path):
    np.random.default_rng(0).integers(20, 300, 5000).astype("<u2").tofile(tmp_path / "train.bin")
    recipe = load_recipe(
        "tiny", **SMALL_RUN | {"vocab_size": 384}, data=tmp_path / "train.bin", tokenizer=trained_folder
    )
    train(recipe, tmp_path / "run")
    weights = as_if_killed(tmp_path / "run")
    train(recipe, tmp_path / "run")
    assert (tmp_path / "run/model.safetensors").read_bytes() == weights


@pytest.mark.slow
def test_a_model_with_t5s_tokenizer_continues_its_prompt(tmp_path):
    downloaded(name := "google-t5/t5-small")
    data = write_rows(tmp_path / "a.jsonl", [{"text": " ".join(pair)} for pair in NUMBERED])
    run = SMALL_RUN | {"max_steps": 100, "save_steps": 0, "learning_rate": 0.03, "muon_learning_rate": 0.01}
    del run["vocab_size"]
    train(load_recipe("tiny", **run, data=data, tokenizer=name), tmp_path / "run")
    model, tokenizer = load_language_model(str(tmp_path / "run"))
    assert tokenizer.eos_token_id not in AutoTokenizer.from_pretrained(tmp_path / "run")("a").input_ids
    assert sample(model, tokenizer, "3: Where is the leek? The leek is", 2, 0).text.endswith("is in bed")
