"""Every form of a conversation gives the same turns."""

import json

import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from attractor_data import open_corpus, read_sequences
from attractor_data.text.cell_values import parse_printed_value
from attractor_data.text.document_types import Chat, Completion
from conversations import PAIRS, turns, write_pairs, write_rows

SYSTEM = "Be brief."
FORMS = {
    "openai": lambda q, a: {"messages": turns(q, a, system=SYSTEM)},
    "a string": lambda q, a: {"messages": json.dumps(turns(q, a, system=SYSTEM))},
    "parts": lambda q, a: {"messages": turns(*([{"type": "text", "text": x}] for x in (q, a))), "system": SYSTEM},
    "sharegpt": lambda q, a: {
        "conversations": [{"from": "human", "value": q}, {"from": "gpt", "value": a}],
        "system": SYSTEM,
    },
    "alpaca": lambda q, a: {"instruction": q, "input": "", "output": a, "system": SYSTEM},
    "questions": lambda q, a: {"id": 3, "Question": q, "ANSWER": a, "system_prompt": SYSTEM},
    "targets": lambda q, a: {"input": q, "target": a, "system": SYSTEM},
}
WRITERS = {
    "jsonl": lambda table, path: table.to_json(path, orient="records", lines=True),
    "json": lambda table, path: table.to_json(path, orient="records"),
    "parquet": lambda table, path: table.to_parquet(path),
    "arrow": lambda table, path: table.to_feather(path),
    "csv": lambda table, path: table.to_csv(path, index=False, encoding="utf-16"),
    "tsv": lambda table, path: table.to_csv(path, sep="\t"),
}


def read(path, **options):
    return list(open_corpus(str(path), **options))


@pytest.mark.parametrize("suffix", WRITERS)
@pytest.mark.parametrize("form", FORMS)
def test_every_form_in_every_format(tmp_path, caplog, form, suffix):
    WRITERS[suffix](pd.DataFrame([FORMS[form](*pair) for pair in PAIRS]), path := tmp_path / f"a.{suffix}")
    assert [chat.messages for chat in read(path)] == [turns(*pair, system=SYSTEM) for pair in PAIRS]
    assert "will not be used" not in caplog.text


def test_big_bench_hard(tmp_path):
    examples = [{"input": question, "target": answer} for question, answer in PAIRS]
    (tmp_path / "a.json").write_text(json.dumps({"canary": "Do not train on this.", "examples": examples}))
    assert [chat.messages for chat in read(tmp_path / "a.json")] == [turns(*pair) for pair in PAIRS]


def test_alpacas_instruction_and_input_are_both_asked_as_text_and_as_sequences(tmp_path):
    rows = [{"instruction": f"Give the {end}", "input": "a b", "output": "b"} for end in ("last", "second")]
    path, asked = write_rows(tmp_path / "a.jsonl", rows), ["Give the last\n\na b", "Give the second\n\na b"]
    assert [chat.messages for chat in read(path)] == [turns(each, "b") for each in asked]
    assert [(row.prompt, row.labels) for row in read_sequences(str(path))] == [(each, ["b"]) for each in asked]


def test_null_is_no_label(tmp_path):
    (tmp_path / "a.csv").write_text("tokens,labels\na b c,null NULL x\n")
    assert read_sequences(str(tmp_path / "a.csv"))[0].labels == [None, None, "x"]


def test_prompt_and_completion_as_strings_get_no_template_and_as_turns_they_do(tmp_path):
    names = ("prompt", "completion")
    documents = read(write_pairs(tmp_path / "a.jsonl", [("The leek is", " in bed 2.\n")], names))
    assert [(type(each), each.parts) for each in documents] == [(Completion, ["The leek is", " in bed 2.\n"])]
    messages = turns("a", "b", "c", "d")
    (chat,) = read(write_pairs(tmp_path / "b.jsonl", [(messages[:3], messages[3:])], names))
    assert chat.parts == (messages, None, 3)


@pytest.mark.parametrize("suffix", ["jsonl", "parquet"])
@pytest.mark.parametrize("content", [{"content": ""}, {"content": None}, {}])
def test_tool_calls_and_a_column_of_tools(tmp_path, content, suffix):
    call = {"type": "function", "function": {"name": "find_bed", "arguments": '{"plant": "basil"}'}}
    tool = {"type": "function", "function": {"name": "find_bed", "description": "Finds it."}}
    messages = [*turns("Where?"), {"role": "assistant", "tool_calls": [call], **content}]
    messages += [{"role": "tool", "content": "1"}, {"role": "assistant", "content": "In bed 1."}]
    WRITERS[suffix](pd.DataFrame([{"messages": messages, "tools": json.dumps([tool])}]), tmp_path / f"a.{suffix}")
    (chat,) = read(tmp_path / f"a.{suffix}")
    parsed = {"type": "function", "function": {"name": "find_bed", "arguments": {"plant": "basil"}}}
    messages[1] = {"role": "assistant", "content": "", "tool_calls": [parsed]}
    assert chat.parts == (messages, [tool], 0)


def test_an_unknown_role_is_named(tmp_path, caplog):
    read(write_rows(tmp_path / "a.jsonl", [{"messages": [*turns("a"), {"role": "Agent", "content": "b"}]}]))
    assert "the role 'agent' is neither" in caplog.text


def test_unusual_columns_are_asked_for_by_the_flags_that_keep_both(tmp_path):
    path = write_pairs(tmp_path / "a.jsonl", PAIRS, ("frage", "antwort"))
    with pytest.raises(ValueError, match="--input_column and --label_column"):
        read(path)
    chats = read(path, input_column="frage", label_column="antwort")
    assert [chat.messages for chat in chats] == [turns(*pair) for pair in PAIRS]


@pytest.mark.parametrize(
    ("row", "message"),
    [
        ({"messages": [{"role": "user"}]}, "neither content nor tool_calls"),
        ({"messages": [{"content": "a"}]}, "expected"),
        ({"messages": turns([{"type": "image", "url": "a.png"}])}, "more than text"),
        ({"messages": "hello"}, "no list"),
        ({"messages": turns("a", "b", system="c"), "system": "d"}, "differ"),
        ({"messages": turns("a", "b"), "tools": ["a"]}, "each tool"),
    ],
)
def test_a_bad_row_is_refused_by_its_line(tmp_path, row, message):
    with pytest.raises(ValueError, match=f"line 2.*{message}"):
        read(write_rows(tmp_path / "a.jsonl", [{"messages": turns("a", "b")}, row]))


@given(st.lists(st.text(), min_size=1, max_size=4))
def test_turns_survive_being_printed_and_being_stored(said):
    messages = turns(*said)
    assert (
        parse_printed_value(json.dumps(messages))
        == parse_printed_value(repr(messages))
        == Chat.of(messages).messages
        == messages
    )
