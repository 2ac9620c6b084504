"""A row keeps its meaning: its passage, its reasoning and its accepted answers. Nothing is lost in silence."""

import re
import shlex

import pandas as pd
import pytest

from attractor_data import open_corpus
from attractor_data.files.reading_notes import ReadingNotes
from attractor_data.sequences.reading import read_sequences
from attractor_data.text.column_detection import ColumnOptions, detect_layout
from attractor_data.text.document_types import Chat, Tokens, readable_text
from attractor_data.text.near_copies import near_copy_key
from attractor_data.text.row_documents import row_documents
from attractor_data.text.split import Split
from conversations import turns, write_pairs, write_rows

PASSAGE = "The basil was moved in spring. It now grows in bed 5."
PAIR = {"question": "Which bed?", "answer": "Bed 5."}


def document_of(row, is_csv=False, **options):
    layout = detect_layout(ColumnOptions(**options), "here", list(row))
    (document,) = row_documents(layout, row, "here", ReadingNotes(), is_csv)
    return document


@pytest.mark.parametrize("names", ["note,question", "note, question", "note,question,"])
def test_the_named_columns_make_the_prompt_however_their_commas_are_typed(names):
    document = document_of({**PAIR, "note": PASSAGE}, input=names)
    assert document == document_of({"question": f"{PASSAGE}\n\nWhich bed?", "answer": "Bed 5."})


@pytest.mark.parametrize("suffix", ["jsonl", "parquet"])
@pytest.mark.parametrize(
    "answer",
    [
        {"answer": ["rocket", "arugula"]},
        {"answers": ["rocket", "arugula", "rocket"]},
        {"answers": {"text": ["rocket", "arugula"], "answer_start": [1, 9]}},
        {"answers": [{"text": "rocket", "answer_start": 1}, {"text": "arugula", "answer_start": 9}]},
    ],
)
def test_a_list_of_answers_trains_on_the_first_and_accepts_all(tmp_path, answer, suffix):
    rows = [{"question": "What?", **answer}]
    write_rows(tmp_path / "a.jsonl", rows)
    pd.DataFrame(rows).to_parquet(tmp_path / "a.parquet")
    (chat,) = open_corpus(str(tmp_path / f"a.{suffix}"))
    assert (chat.messages, chat.accepted_answers) == (turns("What?", "rocket"), ["rocket", "arugula"])


def test_a_completion_has_accepted_answers_and_one_answer_keeps_its_stored_form():
    completion = document_of({"prompt": "It is", "completion": [" a", " b"]})
    assert (completion.parts, completion.accepted_answers) == (["It is", " a"], [" a", " b"])
    chat = document_of({"question": "a", "answer": ["b"]})
    assert chat == '[{"role": "user", "content": "a"}, {"role": "assistant", "content": "b"}]'
    assert chat.accepted_answers == document_of({"prompt": "a", "completion": "b"}).accepted_answers == []


@pytest.mark.parametrize("printed", ["['a', \"b's\"]", '["a", "b\'s"]', "['a' \"b's\"]"])
def test_a_printed_list_is_ambiguous_only_in_csv_and_under_a_singular_name(printed):
    with pytest.raises(ValueError, match="rename the column to 'answers'"):
        document_of({"question": "q", "answer": printed}, is_csv=True)
    assert document_of({"question": "q", "answer": printed}).messages == turns("q", printed)
    for cell in (printed, f"{{'text': {printed}, 'answer_start': [1, 2]}}"):
        assert document_of({"question": "q", "answers": cell}, is_csv=True).accepted_answers == ["a", "b's"]


def test_a_large_table_names_the_row_that_would_lose_its_passage(tmp_path):
    rows = [{"question": "q", "answer": "a", "source": source} for source in ["web"] * 299 + [PASSAGE]]
    with pytest.raises(ValueError, match=r"line 300: .*'source'"):
        open_corpus(str(write_rows(tmp_path / "a.jsonl", rows)))


@pytest.mark.parametrize("empty", ["question", "answer"])
def test_half_an_example_stops_the_reading_unless_the_user_leaves_such_rows_out(tmp_path, empty):
    rows = [{"question": f"q{number}", "answer": "a"} for number in range(300)]
    rows[200][empty] = " "
    path = str(write_rows(tmp_path / "a.jsonl", rows))
    with pytest.raises(ValueError, match=rf"line 201: the {empty} is empty.*--ignore_columns '\*'"):
        open_corpus(path)
    questions = [chat.messages[0]["content"] for chat in open_corpus(path, ignore_columns="*")]
    assert questions == [f"q{number}" for number in range(300) if number != 200]


def test_labelled_sequences_stop_at_a_column_that_has_no_place(tmp_path):
    path = str(write_rows(tmp_path / "a.jsonl", [{"instruction": "Add", "input": "1 2", "text": "x", "output": "3"}]))
    with pytest.raises(ValueError, match="no place for 'instruction'.*--ignore_columns instruction"):
        read_sequences(path, input_column="input")
    assert read_sequences(path, ignore_columns="text")[0].prompt == "Add\n\n1 2"
    assert read_sequences(path, input_column="input", ignore_columns="instruction")[0].prompt == "1 2"


@pytest.mark.parametrize(
    "part",
    [
        {"type": "reasoning", "text": "Line 1"},
        {"type": "thinking", "thinking": "Line 1", "signature": "x"},
        {"type": "thinking", "thinking": [{"type": "text", "text": "Line 1"}]},
        {"type": "reasoning", "value": "Line 1"},
    ],
)
def test_reasoning_is_no_part_of_the_answer(part):
    chat = document_of({"messages": turns("Where?", [part, {"type": "text", "text": "Bed 1."}])})
    assert chat.messages[1] == {"role": "assistant", "content": "Bed 1.", "reasoning_content": "Line 1"}


@pytest.mark.parametrize("passage", [{"context": PASSAGE}, {"Passage": PASSAGE}, {"documents": [PASSAGE]}])
def test_a_passage_stands_before_its_question(passage):
    assert document_of(PAIR | passage).messages == turns(f"{PASSAGE}\n\nWhich bed?", "Bed 5.")


@pytest.mark.parametrize(
    "row",
    [
        PAIR | {"source": PASSAGE},
        PAIR | {"task": PASSAGE},
        PAIR | {"my notes": PASSAGE},
        PAIR | {"choices": [PASSAGE, "Bed 6."]},
        PAIR | {"text": PASSAGE},
        {"messages": turns("Which bed?", "Bed 5."), "rejected": PASSAGE},
        {"prompt": "Which bed?", "completion": "Bed 5.", "system": PASSAGE},
    ],
)
def test_a_column_with_no_place_is_refused_and_each_way_on_works(row):
    (column,) = [name for name in row if PASSAGE in str(row[name])]
    with pytest.raises(ValueError, match=f"'{column}'") as refusal:
        document_of(row)
    ways_on = re.findall(r"pass --(\w+) ('.*?'|[\w,]*\w)", str(refusal.value))
    assert ways_on
    for option, quoted in ways_on:
        (value,) = shlex.split(quoted)
        text = readable_text(document_of(row, **{"ignored" if option == "ignore_columns" else "input": value}))
        assert (PASSAGE in text) == (value != column)
    document_of(row, ignored="*")


@pytest.mark.parametrize(
    "metadata",
    [
        {"source": "https://example.org/basil.html"},
        {"source": "Royal Garden Society, Growing Guide, 3rd edition, p. 12"},
        {"id": "a1", "difficulty": "easy", "created_at": "2020-01-02", "votes": "12", "verified": True},
        {"notes": None, "label": True, "original": "Which bed?"},
    ],
)
def test_metadata_is_passed_over(metadata):
    assert document_of(PAIR | metadata).messages == turns(*PAIR.values())


def test_an_answer_that_is_labelled_as_bad_is_refused():
    with pytest.raises(ValueError, match="should not be learned"):
        document_of({"prompt": "a", "completion": "b", "label": False})


@pytest.mark.parametrize(
    ("prompt", "chosen"),
    [
        (turns("Where?"), turns("Where?", "Bed 1.")),
        (turns("Where?"), turns("Where?", "Bed 1.")[1:]),
        (turns("Where?"), {"from": "gpt", "value": "Bed 1."}),
        ("Where?", turns("Where?", "Bed 1.")),
        ("Where?", "Where?Bed 1."),
        ("Where?", "Bed 1."),
    ],
)
def test_a_preference_pair_has_its_prompt_once(prompt, chosen):
    row = {"prompt": prompt, "chosen": chosen, "rejected": "Where?No idea."}
    with pytest.raises(ValueError, match="--input_column prompt --label_column chosen"):
        document_of(row)
    assert document_of(row, input="prompt", label="chosen").messages == turns("Where?", "Bed 1.")


def test_a_turn_that_is_a_json_literal_stays_as_written(tmp_path):
    line = '{"messages": [{"role": "user", "content": 19.90}, {"role": "assistant", "content": true}]}'
    (tmp_path / "a.jsonl").write_text(line)
    (chat,) = open_corpus(str(tmp_path / "a.jsonl"))
    assert chat.messages == turns("19.90", "true")


def test_a_chosen_answer_that_begins_with_its_prompt_by_chance_stays_whole():
    row = {"prompt": "Hello", "chosen": "Hello there!", "rejected": "Go away."}
    assert document_of(row, input="prompt", label="chosen").messages == turns("Hello", "Hello there!")


def test_the_spellings_of_a_question_are_held_out_together(tmp_path):
    spellings = ("where is pot {}?", "Where is pot {}?", "where is  pot {} ?", "where is pot {}")
    pairs = [(spelling.format(pot), f"Bed {pot}") for spelling in spellings for pot in range(24)]
    corpus = open_corpus(str(write_pairs(tmp_path / "a.jsonl", pairs)))
    split = Split.hold_out(corpus, 4)
    held_out = {chat.messages[1]["content"] for chat in split.validation}
    trained = [chat.messages[1]["content"] for chat in split.training_sample()]
    assert held_out.isdisjoint(trained) and len(trained) == 96 - 4 * len(held_out)

    earlier_split = Split.hold_out(corpus, 4, holds_out_near_copies=False)
    assert earlier_split.validation == split.validation and len(list(earlier_split.training_sample())) == 92


def test_brackets_operators_and_token_ids_tell_documents_apart():
    assert near_copy_key("“Où ça\u00a0?”") == near_copy_key("OÙ ÇA")
    different = [Chat.of(turns("Close ( [", "] )")), Chat.of(turns("Close [ (", ") ]")), "2+3", "2*3", "..", "?"]
    different += [Tokens("1 23"), Tokens("12 3")]
    assert len(set(map(near_copy_key, different))) == len(different)
