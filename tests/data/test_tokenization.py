"""The tokens of a conversation and which are scored, against TRL and against positions counted from the text."""

import copy
import json
import re
from itertools import compress
from pathlib import Path

import datasets
import pytest
import torch
import trl

from attractor_data import open_corpus
from attractor_data.text.document_types import Chat
from attractor_data.tokenization import chat_templates, long_texts, token_counts
from attractor_data.tokenization.encoder import DocumentEncoder
from attractor_eval.answers import answers
from attractor_eval.perplexity import perplexity
from attractor_eval.prompts import encode_prompt
from backbones import tiny_backbone
from conversations import GPT2, PAIRS, SMOL, downloaded, turns, write_pairs, write_rows
from helpers import ROOT, random_model

TEMPLATES = Path(trl.__file__).parent / "chat_templates"
TALKS = [turns(*PAIRS[0]), turns(*PAIRS[1], "Où ça? 🌱", "Là 🌱", system="Be brief."), turns("ok", "ok", "ok", "ok")]
CALL = {"role": "assistant", "tool_calls": [{"function": {"name": "find_bed", "arguments": {"plant": "basil"}}}]}
WITH_A_CALL = [*turns("Where?"), CALL, {"role": "tool", "content": "1"}, {"role": "assistant", "content": "In bed 1."}]


def with_template(name):
    tokenizer = copy.deepcopy(downloaded(SMOL))
    tokenizer.chat_template = (TEMPLATES / f"{name}.jinja").read_text()
    return tokenizer


def encoded(path, tokenizer, train_on="answers"):
    return list(map(DocumentEncoder(tokenizer, train_on).example, open_corpus(str(path))))


def scored_text(tokenizer, example):
    return tokenizer.decode(list(compress(*example)))


@pytest.mark.parametrize(
    ("name", "rows", "options"),
    [
        (GPT2, [{"prompt": question, "completion": f" {answer}"} for question, answer in PAIRS], {}),
        (SMOL, [{"prompt": f"{question}\n", "completion": answer} for question, answer in PAIRS], {}),
        (SMOL, [{"prompt": talk[:-1], "completion": talk[-1:]} for talk in TALKS], {}),
        ("smollm2_training", [{"messages": talk} for talk in TALKS], {"assistant_only_loss": True}),
        ("qwen3_training", [{"messages": talk} for talk in TALKS], {"assistant_only_loss": True}),
    ],
)
def test_tokens_and_scored_positions_are_trls(tmp_path, name, rows, options):
    tokenizer = downloaded(name) if "/" in name else with_template(name)
    ours = encoded(write_rows(tmp_path / "a.jsonl", rows), tokenizer)
    trainer = trl.SFTTrainer(
        tiny_backbone("llama", vocab_size=len(tokenizer), hidden_size=8),
        trl.SFTConfig(tmp_path, use_cpu=True, bf16=False, report_to="none", **options),
        train_dataset=datasets.Dataset.from_list(rows),
        processing_class=copy.deepcopy(tokenizer),
    )
    for example, row in zip(ours, trainer.train_dataset, strict=True):
        theirs = trainer.data_collator([row])
        assert example == (theirs["input_ids"][0].tolist(), (theirs["labels"][0] != -100).tolist())


@pytest.mark.parametrize("talk", TALKS)
def test_smollm2s_answers_and_their_end_tokens_are_scored_and_nothing_else(talk):
    tokenizer = downloaded(SMOL)
    text = tokenizer.apply_chat_template(talk, tokenize=False)
    spans = [found.span(1) for found in re.finditer(r"<\|im_start\|>assistant\n(.*?<\|im_end\|>)", text)]
    tokens = tokenizer(text, return_offsets_mapping=True)
    expected = [any(first <= start < end for first, end in spans) for start, _ in tokens.offset_mapping]
    assert DocumentEncoder(tokenizer, "answers").example(Chat.of(talk)) == (tokens.input_ids, expected)
    assert DocumentEncoder(tokenizer, "all").example(Chat.of(talk)) == (
        tokens.input_ids,
        [False] + [True] * len(expected[1:]),
    )


def test_a_template_that_rewrites_earlier_turns():
    tokenizer = with_template("qwen3")
    example = DocumentEncoder(tokenizer, "answers").example(Chat.of(turns("a", "One.", "b", "Two.")))
    assert scored_text(tokenizer, example) == "One.<|im_end|><think>\n\n</think>\n\nTwo.<|im_end|>"


def test_a_tool_call_is_trained_where_the_template_has_it_and_else_refused(tmp_path, caplog):
    path, tokenizer = write_rows(tmp_path / "a.jsonl", [{"messages": WITH_A_CALL}]), with_template("qwen2_5")
    call = '<tool_call>\n{"name": "find_bed", "arguments": {"plant": "basil"}}\n</tool_call>'
    assert scored_text(tokenizer, *encoded(path, tokenizer)) == f"{call}<|im_end|>In bed 1.<|im_end|>"
    assert "drops" not in caplog.text
    with pytest.raises(ValueError, match="no place for tool calls"):
        encoded(path, downloaded(SMOL))


@pytest.mark.parametrize("score", [perplexity, answers])
def test_a_score_is_refused_if_the_template_drops_the_tool_calls(tmp_path, score):
    tokenizer = downloaded(SMOL)
    corpus = open_corpus(str(write_rows(tmp_path / "a.jsonl", [{"messages": WITH_A_CALL}])))
    with pytest.raises(ValueError, match="no place for tool calls"):
        score(random_model(vocab_size=len(tokenizer)), tokenizer, corpus)


@pytest.mark.parametrize(
    ("row", "fault"),
    [
        ({"messages": WITH_A_CALL}, "no place for tool calls"),
        ({"messages": TALKS[0], "tools": [{"name": "find_bed"}]}, "no place for the list of tools"),
        ({"messages": [*turns("a"), {"role": "assistant", "content": "b", "weight": 0.5}]}, "'weight' cannot be"),
    ],
)
def test_the_data_command_stops_at_what_would_be_lost(attractor, tmp_path, row, fault):
    downloaded(SMOL)
    refused = attractor("data", write_rows(tmp_path / "a.jsonl", [row]), "--tokenizer", SMOL)
    assert refused.status == 1 and fault in refused.err


def test_the_template_that_the_docs_advise_keeps_tools_and_scores_their_calls(attractor, monkeypatch, tmp_path):
    downloaded(SMOL)
    monkeypatch.chdir(tmp_path)
    page = (ROOT / "docs/reference/conversations.md").read_text(encoding="utf-8")
    exec(re.search(r"```python\n(.*?)```", page, re.DOTALL)[1], {})
    path = write_rows(tmp_path / "a.jsonl", [{"messages": WITH_A_CALL, "tools": [{"name": "find_bed"}]}])
    shown = attractor("data", path, "--tokenizer", "tokenizer-with-tools").out
    assert '⟦<tool_call>{"name": "find_bed", "arguments": {"plant": "basil"}}</tool_call><|im_end|>⟧' in shown


def test_a_turn_that_the_template_ignores_is_refused_and_one_that_it_rewrites_is_not():
    tokenizer = with_template("qwen3")
    encoder = DocumentEncoder(tokenizer, "answers")
    encoder.example(Chat.of(turns("a", "<think>Hm.</think>One.", "b", "Two.")))
    tokenizer.chat_template = "{% for m in messages if m.role != 'system' %}{{ m.content }}<|im_end|>{% endfor %}"
    with pytest.raises(ValueError, match="no place for some of the content of system turns"):
        encoder.example(Chat.of(TALKS[1]))


@pytest.mark.parametrize(
    "mark",
    [{"weight": 0}, {"loss": False}, {"train": False}, {"training": "false"}, {"loss_weight": 0.0}, {"masked": True}],
)
def test_a_marked_turn_is_read_and_not_scored(tmp_path, caplog, mark):
    tokenizer = downloaded(SMOL)
    talk = turns("Where?", "In the shed.", "Look again.", "Bed 1.")
    talk[1] |= mark
    path = write_rows(tmp_path / "a.jsonl", [{"messages": talk}, {"prompt": talk[:1], "completion": talk[1:]}])
    for example in encoded(path, tokenizer):
        assert "In the shed." in tokenizer.decode(example.ids)
        assert scored_text(tokenizer, example) == "Bed 1.<|im_end|>"
    assert "drops" not in caplog.text

    talk[2] |= mark
    text = scored_text(tokenizer, DocumentEncoder(tokenizer, "all").example(Chat.of(talk)))
    assert "Where?" in text and "Bed 1." in text and "shed" not in text and "again" not in text


@pytest.mark.parametrize("key", ["reasoning_content", "thinking"])
def test_reasoning_stands_apart_where_the_template_has_a_place_for_it(tmp_path, caplog, key):
    talk = [*turns("Where?"), {"role": "assistant", "content": "Bed 1.", key: "Line 1"}]
    path = write_rows(tmp_path / "a.jsonl", [{"messages": talk}])
    tokenizer = with_template("qwen3")
    assert scored_text(tokenizer, *encoded(path, tokenizer)) == "<think>\nLine 1\n</think>\n\nBed 1.<|im_end|>"
    assert scored_text(tokenizer, *encoded(path, downloaded(SMOL))) == "Bed 1.<|im_end|>"
    assert "drops some of the reasoning" in caplog.text


@pytest.mark.parametrize("name", [SMOL, "qwen3", "numbered"])
def test_the_answers_of_many_turns_are_found_at_a_linear_cost(monkeypatch, name):
    tokenizer = with_template("qwen3")
    if name == SMOL:
        tokenizer = downloaded(SMOL)
    elif name == "numbered":
        tokenizer.chat_template = (
            "{% for m in messages %}{{ loop.index }}:{{ m.content }}<|im_end|>{% endfor %}"
            "{% if add_generation_prompt %}{{ messages | length + 1 }}:{% endif %}"
        )
    rendered_turns = []
    render = chat_templates.render_jinja_template

    def counting_render(conversations, *arguments, **options):
        rendered_turns[-1] += len(conversations[0])
        return render(conversations, *arguments, **options)

    monkeypatch.setattr(chat_templates, "render_jinja_template", counting_render)
    for exchanges in (25, 100):
        rendered_turns.append(0)
        talk = turns(*(f"Bed {number // 4}." for number in range(2 * exchanges)))
        found = scored_text(tokenizer, DocumentEncoder(tokenizer, "answers").example(Chat.of(talk)))
        expected = "".join(f"{turn['content']}<|im_end|>" for turn in talk[1::2])
        assert found.replace("<think>\n\n</think>\n\n", "") == expected
    assert name == "numbered" or rendered_turns[1] < 5 * rendered_turns[0]


@pytest.mark.parametrize("name", [SMOL, "google-t5/t5-small"])
def test_a_long_text_has_the_same_tokens_in_windows(monkeypatch, name):
    monkeypatch.setattr(long_texts, "WINDOW_CHARACTERS", 1000)
    backend = downloaded(name).backend_tokenizer
    beds = "".join(f"Bed {number} is dug.  Là 🌱\n" for number in range(300))
    for text in (beds, "a" * 5000 + beds, beds + " " * 3000 + "1234567" * 400):
        whole = backend.encode(text, add_special_tokens=False)
        tokens = long_texts.tokenize_in_windows(backend, text)
        assert (tokens.ids, list(zip(tokens.starts, tokens.ends, strict=True))) == (whole.ids, whole.offsets)


def test_examples_past_the_context_are_counted_exactly_beyond_the_sample(attractor, monkeypatch, tmp_path):
    monkeypatch.setattr(token_counts, "_MAX_SAMPLE_DOCUMENTS", 2)
    downloaded(SMOL).save_pretrained(tmp_path / "model")
    (tmp_path / "model/config.json").write_text('{"model_type": "llama", "max_position_embeddings": 300}')
    pairs = [*PAIRS * 5, ("a", "cat " * 400), ("cat " * 400, "a"), ("b", "cat " * 200), *PAIRS * 5]
    shown = attractor("data", write_pairs(tmp_path / "a.jsonl", pairs), "--tokenizer", tmp_path / "model").out
    assert "2 of about 63 examples are longer than 300 tokens: 1 lose their end, and 1 are left out" in shown


@pytest.mark.parametrize(
    "row", [{"text": "<|im_start|>a<|im_end|>"}, {"messages": turns("<|im_start|>a", "<|im_end|>")}]
)
def test_special_marks_in_the_data_are_text_with_a_warning_unless_parsed(attractor, tmp_path, row):
    tokenizer, path = downloaded(SMOL), write_rows(tmp_path / "a.jsonl", [row])
    (document,) = open_corpus(str(path))
    spelt, parsed = (DocumentEncoder(tokenizer, "all", mode).example(document).ids for mode in ("text", "parse"))
    assert parsed.count(1) == spelt.count(1) + 1 and tokenizer.decode(spelt).startswith(tokenizer.decode(parsed))
    assert "--special_tokens parse" in attractor("data", path, "--tokenizer", SMOL).err
    assert "special" not in attractor("data", path, "--tokenizer", SMOL, "--special_tokens", "parse").err


@pytest.mark.parametrize(("name", "end"), [("google-t5/t5-small", "</s>"), ("google-bert/bert-base-uncased", "[SEP]")])
def test_an_appended_end_token_closes_a_document_and_never_a_prompt(name, end):
    tokenizer, text = downloaded(name), "Which bed has the leek? The leek grows"
    model = tiny_backbone("llama", vocab_size=len(tokenizer), hidden_size=8)
    prompt, end = encode_prompt(model, tokenizer, text)[0].tolist(), tokenizer.convert_tokens_to_ids(end)
    assert end not in prompt and DocumentEncoder(tokenizer).framed(text) == [*prompt, end]
    assert perplexity(model, tokenizer, [text])["tokens"] == len(tokenizer.tokenize(text))


def test_padded_rows_have_the_loss_that_transformers_gives_them(tmp_path, tokenizer):
    model, ids = tiny_backbone("llama", vocab_size=len(tokenizer)), torch.randint(3, 60, (4, 12))
    mask = torch.arange(12) < torch.tensor([12, 5, 8, 6])[:, None]
    labels = ids.masked_fill(~mask | (torch.arange(12) < 3), -100)
    columns = {"input_ids": ids * mask, "attention_mask": mask.long(), "labels": labels}
    rows = [{name: values[row].tolist() for name, values in columns.items()} for row in range(4)]
    scores = perplexity(model, tokenizer, open_corpus(str(write_rows(tmp_path / "a.jsonl", rows))))
    assert (scores["tokens"], scores["loss"]) == (19, pytest.approx(model(**columns).loss.item(), rel=1e-5))


@pytest.mark.parametrize("has_own_pad_token", [True, False])
def test_padding_is_not_scored_in_rows_without_a_mask(tmp_path, tokenizer, has_own_pad_token):
    pad_token = "<padding>" if has_own_pad_token else tokenizer.eos_token
    tokenizer = type(tokenizer).from_pretrained(tokenizer.name_or_path, pad_token=pad_token)
    model = tiny_backbone("llama", vocab_size=len(tokenizer))
    rows = [[*range(10, 10 + length), tokenizer.eos_token_id] for length in (9, 8, 3)]
    padded = [ids + [tokenizer.pad_token_id] * (10 - len(ids)) for ids in rows]

    def scores(name, rows):
        path = write_rows(tmp_path / name, [{"input_ids": ids} for ids in rows])
        return perplexity(model, tokenizer, open_corpus(str(path)))

    found = scores("padded.jsonl", padded)
    assert found == scores("plain.jsonl", rows) and found["tokens"] == 10 + 9 + 4


def test_the_data_command_shows_and_counts_what_is_scored(attractor, tmp_path):
    tokenizer, path = downloaded(SMOL), write_pairs(tmp_path / "a.jsonl", PAIRS)
    texts = [tokenizer.apply_chat_template(turns(*pair), tokenize=False) for pair in PAIRS]
    found = json.loads(attractor("data", path, "--tokenizer", SMOL, "--json").out)
    assert (found["conversations"], found["first"]) == (6, texts[0])
    assert found["tokens"] == sum(len(tokenizer.tokenize(text)) for text in texts)
    assert found["trained_tokens"] == sum(len(tokenizer.tokenize(answer)) + 1 for _, answer in PAIRS)
    assert f"assistant\n⟦{PAIRS[0][1]}<|im_end|>⟧" in attractor("data", path, "--tokenizer", SMOL).out
    whole = json.loads(attractor("data", path, "--tokenizer", SMOL, "--train_on", "all", "--json").out)
    assert whole["trained_tokens"] == found["tokens"] - 6
    assert "--tokenizer" in attractor("data", path, "--train_on", "all").err
