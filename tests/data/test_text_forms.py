"""What counts as a document in each form of file, encodings, and the limits."""

import json

import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from transformers import AutoTokenizer

from attractor_data.files.yaml_files import read_fields
from attractor_data.text import plain_text as plain
from attractor_data.text.documents import read_documents
from attractor_data.tokenization.bpe import train_tokenizer
from attractor_data.tokenization.encoder import DocumentEncoder
from attractor_training.train import train
from helpers import stories

TEXTS = stories(5)
ROWS = [{"id": number, "text": text} for number, text in enumerate(TEXTS)]
CHAT = [{"role": "user", "content": "the cat"}, {"role": "assistant", "content": "a dog"}]


def read(tmp_path, name, content, **options):
    (tmp_path / name).write_bytes(content if isinstance(content, bytes) else content.encode())
    return list(read_documents(tmp_path / name, **options))


def json_lines(rows):
    return "".join(json.dumps(row) + "\n" for row in rows)


def test_every_paragraph_break_is_kept(tmp_path):
    text = "\n\n".join(story.replace(": ", ":\n") for story in stories(150))
    documents = read(tmp_path, "verse.txt", text)
    assert len(documents) > 3 and sum(document.count("\n\n") for document in documents) == 149
    assert "".join(each if each.endswith("\n") else f"{each}\n" for each in documents) == f"{text}\n"


@pytest.mark.parametrize("mark", ["\n<|endoftext|>\n", "<|endoftext|>", " <|endoftext|> ", "<|endoftext|>\r\n\r\n"])
def test_the_end_of_text_mark_separates_documents_of_any_length(tmp_path, mark):
    documents = [*stories(200), "\n\n".join(stories(200))]
    assert read(tmp_path, "a.txt", mark.join(documents) + mark) == documents


@pytest.mark.parametrize("unit", ["word ", "字"])
def test_a_corpus_on_one_line_is_cut_up_and_loses_nothing(tmp_path, unit):
    text = (unit * 1_200_000).strip()
    documents = read(tmp_path, "text8", text)
    assert "".join(documents) == text and max(map(len, documents)) <= 3 * plain.TEXT_DOCUMENT_CHARACTERS


@given(st.lists(st.text("ab <|", min_size=1, max_size=90).map(str.strip).filter(bool), min_size=2, max_size=6))
def test_no_cut_falls_inside_a_mark(documents):
    parts = plain.cut_into_parts(plain.END_OF_TEXT.join(documents), 16)
    assert sum(part.count(plain.END_OF_TEXT) for part in parts) == len(documents) - 1


@pytest.mark.parametrize(
    "content",
    [
        json.dumps(ROWS),
        json.dumps(ROWS, indent=2),
        json.dumps(TEXTS),
        json.dumps({"version": 1, "data": ROWS}),
        json.dumps({"text": TEXTS}),
        json_lines(ROWS),
        *(pd.DataFrame(ROWS).to_json(orient=orient) for orient in ("columns", "index", "split", "table")),
    ],
    ids=range(10),
)
def test_every_shape_of_json_gives_the_same_documents(tmp_path, content):
    assert read(tmp_path, "a.json", content) == TEXTS


def test_a_json_array_is_read_as_it_comes_and_must_end(tmp_path):
    texts = stories(20_000)
    (tmp_path / "a.json").write_text(json.dumps([{"text": text} for text in texts])[:-1])
    documents = read_documents(tmp_path / "a.json")
    assert [next(documents) for _ in texts] == texts
    with pytest.raises(ValueError, match="cut short"):
        next(documents)


def test_quotation_marks_in_a_tsv_file_are_quoting_only_where_they_can_be(tmp_path):
    stray = ['"It opens here', 'and closes here"', '"Yes," she said', 'a 5" nail']
    assert read(tmp_path, "a.tsv", "id\ttext\n" + "".join(f"1\t{text}\n" for text in stray)) == stray
    quoted = [*stray, "two\nlines", "a\ttab"]
    assert read(tmp_path, "a.tsv", pd.DataFrame({"text": quoted}).to_csv(sep="\t")) == quoted


@pytest.mark.parametrize(
    ("encoding", "text"),
    [
        ("cp1254", "Yağmur başladı ve çocuklar ışığı söndürüp dışarı çıktı."),
        ("cp1250", "Příliš žluťoučký kůň úpěl ďábelské ódy."),
        ("cp1251", "Дождь начался, и дети вышли на улицу."),
        ("cp932", "雨が降り始めて、子供たちは外に出た。"),
        ("mac_roman", "Le garçon préfère la crème brûlée."),
    ],
)
def test_an_encoding_that_cannot_be_told_is_asked_for(tmp_path, encoding, text):
    with pytest.raises(ValueError, match="line 1: .*--encoding"):
        read(tmp_path, "a.txt", text.encode(encoding))
    assert read(tmp_path, "a.txt", text.encode(encoding), encoding=encoding) == [text]


def test_a_wrong_encoding_is_named(tmp_path):
    with pytest.raises(ValueError, match="line 2: this is not valid utf-8"):
        read(tmp_path, "a.txt", "one\ncafé".encode("cp1252"), encoding="utf-8")
    with pytest.raises(ValueError, match="Unknown encoding 'klingon'"):
        read(tmp_path, "a.txt", "one", encoding="klingon")


@pytest.mark.parametrize(
    "row",
    [
        {"messages": CHAT},
        {"conversations": [{"from": "human", "value": "the cat"}, {"from": "gpt", "value": "a dog"}]},
        {"messages": [turn | {"content": [{"type": "text", "text": turn["content"]}]} for turn in CHAT]},
    ],
)
def test_messages_go_through_the_chat_template(tmp_path, row):
    tokenizer = train_tokenizer(TEXTS, 300, 10_000)
    tokenizer.chat_template = "{% for m in messages %}[{{ m.role }}]{{ m.content }}{{ eos_token }}{% endfor %}"
    (chat,) = read(tmp_path, "a.jsonl", json_lines([row]))
    ids = DocumentEncoder(tokenizer).framed(chat)
    assert tokenizer.decode(ids) == "<|bos|>[user]the cat<|eos|>[assistant]a dog<|eos|>"
    assert ids.count(tokenizer.eos_token_id) == 2


def test_a_model_trained_on_chats_keeps_the_template_that_it_saw(tmp_path, small_recipe):
    rows = [{"messages": [CHAT[0], {"role": "assistant", "content": text}]} for text in stories(80)]
    pd.DataFrame(rows).to_parquet(tmp_path / "chats.parquet")
    train(small_recipe(data=str(tmp_path / "chats.parquet"), max_steps=1), tmp_path / "run")
    rendered = AutoTokenizer.from_pretrained(tmp_path / "run").apply_chat_template(CHAT, tokenize=False)
    assert rendered == "<|bos|>user: the cat\nassistant: a dog<|eos|>"


def test_token_ids_are_taken_as_they_are_and_checked_against_the_vocabulary(tmp_path, small_recipe):
    tokenizer, path = train_tokenizer(TEXTS, 280, 10_000), tmp_path / "ids.jsonl"
    tokenizer.save_pretrained(tmp_path / "tokenizer")
    rows = [[first, *range(100, 140), 279] for first in range(80)]
    documents = read(tmp_path, path.name, json_lines({"input_ids": ids} for ids in rows))
    assert list(map(DocumentEncoder(tokenizer).framed, documents)) == rows

    with pytest.raises(ValueError, match="holds token ids. Name the tokenizer"):
        train(small_recipe(data=str(path)), tmp_path / "unnamed")
    recipe = small_recipe(data=str(path), tokenizer=str(tmp_path / "tokenizer"), vocab_size=280, max_steps=1)
    assert train(recipe, tmp_path / "run")["totals"]["steps"] == 1
    path.write_text(json_lines({"input_ids": ids} for ids in [*rows, [280]]))
    with pytest.raises(ValueError, match="the token id 280, and the tokenizer only 280 tokens"):
        train(recipe, tmp_path / "too-large")


@pytest.mark.parametrize("name", ["a.jsonl", "a.json"])
def test_json_may_be_nested_to_the_limit_and_no_further(tmp_path, name):
    def nested(levels):
        return '{"text": "a", "more": ' + "[" * (levels - 1) + "]" * (levels - 1) + "}"

    assert read(tmp_path, name, nested(100)) == ["a"]
    for levels in (101, 200_000):
        with pytest.raises(ValueError, match="line 1: nested deeper than the limit of 100"):
            read(tmp_path, name, nested(levels))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("a0: &a0 [x]\n" + "".join(f"a{n + 1}: &a{n + 1} [*a{n}, *a{n}]\n" for n in range(60)), "10,000 values"),
        ("a0: &a0 {x: 1}\n" + "".join(f"a{n + 1}: &a{n + 1} {{<<: [*a{n}, *a{n}]}}\n" for n in range(60)), "10,000"),
        ("a: &a [*a]", "10,000 values"),
        ("a: " + "[" * 5000 + "]" * 5000, "nested deeper"),
    ],
    ids=["aliases", "merges", "a cycle", "nesting"],
)
def test_yaml_past_a_limit_is_refused(tmp_path, text, message):
    (tmp_path / "a.yaml").write_text(text)
    with pytest.raises(ValueError, match=message):
        read_fields(tmp_path / "a.yaml")


def test_an_ordinary_yaml_alias_works(tmp_path):
    (tmp_path / "a.yaml").write_text("learning_rate: &rate 0.5\nmuon_learning_rate: *rate\n")
    assert read_fields(tmp_path / "a.yaml") == {"learning_rate": 0.5, "muon_learning_rate": 0.5}
