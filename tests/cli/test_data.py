import json

import pytest

from helpers import SHARED, needs_shared


def test_it_shows_what_would_be_read_and_what_would_not(attractor, tmp_path):
    (tmp_path / "train.txt").write_text("one\x1b[2J<|endoftext|>two")
    (tmp_path / "test.txt").write_text("three")
    assert json.loads(attractor("data", tmp_path, "--json").out) == {
        "documents": 2,
        "characters": 10,
        "estimated": False,
        "first": "one\x1b[2J",
        "files": [str(tmp_path / "train.txt")],
        "skipped": [{"file": str(tmp_path / "test.txt"), "reason": "the test split"}],
    }
    shown = attractor("data", tmp_path).out
    assert "test.txt: the test split" in shown and "2 documents, 10 characters" in shown and "\x1b" not in shown


def test_it_asks_for_an_encoding_and_takes_one(attractor, tmp_path):
    (tmp_path / "a.txt").write_text("Дождь начался", encoding="cp1251")
    refused = attractor("data", tmp_path)
    assert refused.status == 1 and "--encoding" in refused.err and "Traceback" not in refused.err
    assert "Дождь начался" in attractor("data", tmp_path, "--encoding", "cp1251").out


@needs_shared
@pytest.mark.parametrize(
    ("case", "documents"),
    {
        "splits-in-one-folder": 80,
        "unquoted-open-quote.tsv": 100,
        "stories-endoftext.txt": 120,
        "articles": 3,
        "records-array.json": 80,
        "save_to_disk-dict": 60,
        "folder-with-metadata": 60,
        "chat-messages.jsonl": 80,
        "pretokenized-input_ids.jsonl": 80,
    }.items(),
)
def test_the_reference_cases_have_their_counts(attractor, case, documents):
    assert json.loads(attractor("data", SHARED / "cases/text" / case, "--json").out)["documents"] == documents
