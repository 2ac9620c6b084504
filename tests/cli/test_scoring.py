"""Scoring and fine-tuning a tiny Llama in bfloat16 that knows a few replies by heart, some of them wrong."""

import json
import shutil

import pytest
import torch
from filelock import FileLock
from safetensors.torch import load_file
from tokenizers import Tokenizer, models, pre_tokenizers
from transformers import AutoModelForCausalLM, AutoTokenizer, LlamaConfig, LlamaForCausalLM, PreTrainedTokenizerFast

from attractor_data import open_corpus
from attractor_eval.answers import answers
from attractor_eval.perplexity import perplexity
from attractor_hub import load_language_model
from attractor_hub.convert import convert
from attractor_hub.records import current_records
from attractor_training.recipes.loading import load_recipe
from attractor_training.tasks import grafts
from attractor_training.train import train
from conversations import turns, write_pairs, write_rows
from forks import finish, start_processes
from helpers import as_if_killed, flags, metrics

TEMPLATE = (
    "{% for m in messages %}{{ m.role ~ ' ' ~ m.content ~ '<|end|>' }}{% endfor %}"
    "{{ 'assistant' if add_generation_prompt else '' }}"
)
REPLIES = {
    "basil ?": "<think> bed 2 </think> bed 1",
    "leek ?": "<think> bed 2 </think> bed 3",
    "sum ?": "so 3 #### 3",
    "box ?": "so \\boxed{2}",
    "tray ?": "rocket",
    "sing ?": "grow basil grow basil",
}
SONGS = [(f"sing {first} {second} ?", "grow leek") for first in range(4) for second in range(4)]
IDS = torch.arange(1, 11)[None]


def word_tokenizer():
    words = " ".join(["<unk> <|end|> user assistant arugula 0", *REPLIES, *REPLIES.values()]).split()
    backend = Tokenizer(models.WordLevel({word: index for index, word in enumerate(dict.fromkeys(words))}, "<unk>"))
    backend.pre_tokenizer = pre_tokenizers.WhitespaceSplit()
    return PreTrainedTokenizerFast(tokenizer_object=backend, eos_token="<|end|>", chat_template=TEMPLATE)


def save_reciter(folder):
    tokenizer = word_tokenizer()
    torch.manual_seed(0)
    shape = {"hidden_size": 32, "intermediate_size": 64, "num_hidden_layers": 1, "num_attention_heads": 2}
    ends = {"bos_token_id": None, "eos_token_id": tokenizer.eos_token_id}
    config = LlamaConfig(vocab_size=len(tokenizer), tie_word_embeddings=True, initializer_range=0.1, **shape, **ends)
    model = LlamaForCausalLM(config)
    rows = [torch.tensor(tokenizer.apply_chat_template(turns(*pair)).input_ids) for pair in REPLIES.items()]
    labels = torch.nn.utils.rnn.pad_sequence(rows, batch_first=True, padding_value=-100)
    optimizer = torch.optim.Adam(model.parameters(), lr=0.01)
    for _ in range(100):
        model(labels.clamp_min(0), labels=labels).loss.backward()
        optimizer.step()
        optimizer.zero_grad()
    model.to(torch.bfloat16).save_pretrained(folder)
    tokenizer.save_pretrained(folder)


@pytest.fixture
def reciter(common_folder, tmp_path):
    with FileLock(common_folder / "reciter.lock"):
        if not (common_folder / "reciter").exists():
            save_reciter(common_folder / "reciter")
    return shutil.copytree(common_folder / "reciter", tmp_path / "reciter")


@pytest.fixture
def scores(attractor, reciter):
    return lambda *options: json.loads(attractor("eval", "answers", reciter, "--json", *options).out)


@pytest.fixture
def fields(reciter, tmp_path):
    fields = {"backbone": reciter, "data": write_pairs(tmp_path / "songs.jsonl", SONGS), "num_attractor_layers": 0}
    return fields | {"max_steps": 30, "backbone_learning_rate": 0.005, "batch_tokens": 64, "mixed_precision": "no"}


def logits(folder, **options):
    return load_language_model(str(folder), **options)[0](IDS).logits.detach()


def share_right(folder, data, **options):
    return answers(*load_language_model(str(folder)), open_corpus(str(data)), max_new_tokens=12, **options)[
        "exact_match"
    ]


def add_unused_end_tokens(folder, is_tied):
    """Adds eight tokens whose rows are the mean of the others, and ends each turn with the last."""
    tokenizer = AutoTokenizer.from_pretrained(folder)
    tokenizer.add_special_tokens({"extra_special_tokens": [f"<|unused{number}|>" for number in range(8)]})
    tokenizer.chat_template = TEMPLATE.replace("<|end|>", "<|unused7|>")
    tokenizer.save_pretrained(folder)
    model = AutoModelForCausalLM.from_pretrained(folder)
    model.resize_token_embeddings(len(tokenizer), mean_resizing=False)
    rows = model.lm_head.weight.data
    rows[-8:] = rows[:-8].mean(dim=0)
    if not is_tied:
        model.config.tie_word_embeddings = False
        model.lm_head.weight = torch.nn.Parameter(rows.clone())
    model.save_pretrained(folder)
    return rows.float()


@pytest.mark.parametrize(
    ("pairs", "exact_match", "final_answer_match"),
    [
        ([("basil ?", "bed 1"), ("leek ?", "bed 2")], 0.5, 0.5),
        ([("sum ?", "1 2\n#### 3"), ("box ?", "2"), ("box ?", "3"), ("tray ?", "rocket")], 0.25, 0.75),
        ([("tray ?", ["arugula", "rocket"]), ("tray ?", ["basil", "leek"])], 0.5, 0.5),
    ],
    ids=["thinking", "final answers", "accepted answers"],
)
def test_what_the_model_answered_is_scored(scores, reciter, tmp_path, pairs, exact_match, final_answer_match):
    data = write_pairs(tmp_path / "questions.jsonl", pairs)
    found = scores("--data", data)
    assert (found["exact_match"], found["final_answer_match"]) == (exact_match, final_answer_match)
    assert share_right(reciter, data, until_wrong=True) == exact_match


def test_a_turn_that_is_not_for_training_is_no_reference(scores, tmp_path):
    messages = turns("tray ?", "rocket", "tray ?", "leek")
    messages[-1]["weight"] = 0
    assert scores("--data", write_rows(tmp_path / "chat.jsonl", [{"messages": messages}]))["exact_match"] == 1


@pytest.mark.parametrize("setting", [{"no_repeat_ngram_size": 2}, {"min_new_tokens": 9}, {"suppress_tokens": [1]}])
def test_saved_decoding_settings_are_set_aside_and_kept(reciter, tmp_path, setting):
    (reciter / "generation_config.json").write_text(json.dumps(setting))
    model, tokenizer = load_language_model(str(reciter))
    data = write_pairs(tmp_path / "refrain.jsonl", [("sing ?", REPLIES["sing ?"])])
    assert answers(model, tokenizer, open_corpus(str(data)), max_new_tokens=12)["exact_match"] == 1
    assert setting.items() <= model.generation_config.to_dict().items()


def test_a_held_out_split_is_scored_and_each_split_has_its_record(scores, reciter, tmp_path):
    folder = tmp_path / "splits"
    folder.mkdir()
    for split, num_wrong in {"train": 0, "validation": 1, "test": 3}.items():
        write_pairs(folder / f"{split}.jsonl", [("tray ?", "rocket"), *[("tray ?", "leek")] * num_wrong])
    assert scores("--data", folder / "train.jsonl", "--data", folder)["n"] == 5
    assert scores("--data", folder, "--data_split", "train")["exact_match"] == 1
    for split in ("test", "validation"):
        scores("--data", folder, "--record")
        (folder / f"{split}.jsonl").unlink()
    scores("--data", folder, "--record")
    records = {record["name"]: record["metrics"]["exact_match"] for record in current_records(reciter).evaluations}
    assert records == {"splits (test)": 0.25, "splits (validation)": 0.5, "splits": 1}


def test_labelled_sequences_are_scored_on_the_test_split(attractor, reciter, tmp_path):
    folder = tmp_path / "splits"
    folder.mkdir()
    for split, num_rows in {"train": 3, "test": 2}.items():
        write_pairs(folder / f"{split}.jsonl", [("sing grow", "basil")] * num_rows, names=("input", "label"))
    scores = json.loads(attractor("eval", "sequences", reciter, "--data", folder, "--json", "--record").out)
    assert scores["sequences"] == 2
    assert [record["name"] for record in current_records(reciter).evaluations] == ["splits (test)"]


def test_validation_looks_past_the_thinking_block_that_a_template_teaches(fields, reciter, tmp_path):
    thinking = "(' <think> </think> ' if m.role == 'assistant' else ' ')"
    (reciter / "chat_template.jinja").write_text(TEMPLATE.replace("' '", thinking))
    train(load_recipe("pretrained", **fields), tmp_path / "run")
    assert metrics(tmp_path / "run")[-1]["eval_exact_match"] == 1
    results = answers(*load_language_model(str(tmp_path / "run")), open_corpus(str(fields["data"])))
    assert results["exact_match"] == 1
    assert results["predictions"][0]["prediction"] == "<think> </think> grow leek"


@pytest.mark.parametrize("is_tied", [True, False])
def test_an_untrained_end_token_is_trained_and_survives_every_way_of_saving(fields, reciter, tmp_path, is_tied):
    rows_before = add_unused_end_tokens(reciter, is_tied)
    run = tmp_path / "run"
    recipe = load_recipe("pretrained", **fields, save_steps=25)
    train(recipe, run)
    assert share_right(run, fields["data"]) == 1
    model = AutoModelForCausalLM.from_pretrained(run)
    assert (model.lm_head.weight is model.get_input_embeddings().weight) == is_tied
    for rows in (model.lm_head.weight, model.get_input_embeddings().weight):
        assert (rows != rows_before).any(dim=1).nonzero().tolist() == [[len(rows) - 1]]

    weights = as_if_killed(run)
    train(recipe, run)
    assert (run / "model.safetensors").read_bytes() == weights

    train(load_recipe("pretrained", **fields, save_only_trained=True), tmp_path / "small")
    convert(tmp_path / "small", tmp_path / "converted")
    for name in ("small", "converted"):
        torch.testing.assert_close(logits(tmp_path / name), logits(run), rtol=0, atol=1e-5)


def test_a_sharded_run_trains_an_untrained_end_token(fields, reciter, tmp_path):
    add_unused_end_tokens(reciter, is_tied=True)
    given = flags(fields | {"fsdp": True, "output_dir": tmp_path / "run"})
    finish(start_processes(2, "-m", "attractor_training", "pretrained", *given))
    assert share_right(tmp_path / "run", fields["data"]) == 1


def test_a_frozen_backbone_keeps_an_untrained_end_token_and_the_run_says_what_to_do(fields, reciter, tmp_path, caplog):
    rows_before = add_unused_end_tokens(reciter, is_tied=True)
    frozen = {"backbone_training": "frozen", "num_attractor_layers": 1, "max_steps": 1}
    del fields["backbone_learning_rate"]
    train(load_recipe("pretrained", **fields | frozen), tmp_path / "run")
    assert "<|unused7|>" in caplog.text
    assert "--backbone_training lora" in caplog.text
    assert torch.equal(AutoModelForCausalLM.from_pretrained(tmp_path / "run").lm_head.weight.float(), rows_before)


def test_a_small_update_to_a_bfloat16_backbone_is_in_every_saved_form(fields, reciter, tmp_path, monkeypatch):
    held_out = write_pairs(tmp_path / "held-out.jsonl", [("sing leek ?", "grow leek"), ("sing tray ?", "grow leek")])
    fields |= {"max_steps": 10, "backbone_learning_rate": 1e-5, "eval_data": held_out}
    monkeypatch.setattr(grafts, "has_fast_bfloat16", lambda _: False)
    train(load_recipe("pretrained", **fields), tmp_path / "whole")
    train(load_recipe("pretrained", **fields, save_only_trained=True), tmp_path / "small")
    convert(tmp_path / "small", tmp_path / "converted")
    assert all("lora_" in name for name in load_file(tmp_path / "small/trained.safetensors"))

    def loss(folder, dtype):
        model, tokenizer = load_language_model(str(folder), dtype=dtype)
        return perplexity(model, tokenizer, open_corpus(str(held_out)), train_on="answers")["loss"]

    validated = metrics(tmp_path / "whole")[-1]["eval_loss"]
    gain = loss(reciter, "float32") - validated
    assert gain > 0
    for name in ("whole", "small", "converted"):
        assert loss(tmp_path / name, "auto") == pytest.approx(validated, abs=gain / 100)


def test_a_run_that_starts_from_an_adapter_keeps_all_of_it(fields, tmp_path, monkeypatch):
    monkeypatch.setattr(grafts, "has_fast_bfloat16", lambda _: True)
    fields |= {"max_steps": 3, "backbone_learning_rate": 1e-4}
    train(load_recipe("pretrained", **fields, save_only_trained=True), tmp_path / "small")
    recipe = load_recipe("pretrained", init_from=tmp_path / "small", data=fields["data"])
    model = grafts.open_graft(recipe, grafts.planned_config(recipe), None)
    torch.testing.assert_close(model(IDS).logits.float(), logits(tmp_path / "small"), rtol=0, atol=1e-5)
