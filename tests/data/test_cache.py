"""Digests of a corpus, and the staged copies that are kept."""

import gc
import gzip
import os

import datasets
import numpy as np
import pandas as pd
import pytest

from attractor_data import open_corpus
from attractor_data.files import cache
from attractor_data.text import staging
from conversations import write_rows
from helpers import stories

WRITERS = {
    "jsonl": lambda path, texts: write_rows(path, [{"text": text} for text in texts]),
    "parquet": lambda path, texts: pd.DataFrame({"text": texts}).to_parquet(path, compression=None),
    "bin": lambda path, texts: np.array(list("".join(texts).encode()), "<u2").tofile(path),
}


@pytest.fixture
def copies(tmp_path, monkeypatch):
    monkeypatch.setattr(datasets.config, "HF_DATASETS_CACHE", tmp_path / "cache")
    return lambda: len(list(cache.cache_folder().glob("*.arrow")))


def digest(path):
    return open_corpus(str(path)).digest()


@pytest.mark.parametrize("suffix", WRITERS)
def test_one_letter_changes_the_digest_and_unchanged_files_are_not_read_again(tmp_path, monkeypatch, suffix):
    path, texts = tmp_path / f"a.{suffix}", stories(50)
    WRITERS[suffix](path, texts)
    before, stat = digest(path), path.stat()
    with monkeypatch.context() as patch:
        patch.setattr(cache, "_file_digest", None)
        patch.setattr(staging, "_write_copy", None)
        assert digest(path) == before
    WRITERS[suffix](path, [text.replace("Story 31:", "Story 31;") for text in texts])
    os.utime(path, ns=(stat.st_atime_ns, stat.st_mtime_ns))
    assert path.stat().st_size == stat.st_size and digest(path) != before
    WRITERS[suffix](path, texts)
    assert digest(path.rename(tmp_path / f"b.{suffix}")) == before


def test_the_same_documents_saved_otherwise_have_the_same_digest(corpus_file, tmp_path):
    (tmp_path / "a.jsonl.gz").write_bytes(gzip.compress(corpus_file.read_bytes().replace(b"\n", b"\r\n")))
    assert digest(tmp_path / "a.jsonl.gz") == digest(corpus_file)


def test_a_stored_digest_stays_valid(tmp_path):
    assert digest(WRITERS["jsonl"](tmp_path / "a.jsonl", ["a", "é"])) == "documents:3f1c6591980db498c2a37d7ef6dd0cd8"


def test_stale_copies_go_unless_they_are_in_use(copies, corpus_file, tmp_path):
    other = WRITERS["jsonl"](tmp_path / "other.jsonl", ["a"])
    live, _ = open_corpus(str(corpus_file)), digest(other)
    (cache.cache_folder() / "of-an-earlier-release.arrow").touch()
    for time in (1, 2, 3):
        os.utime(corpus_file, (time, time))
        digest(corpus_file)
        gc.collect()
    assert copies() == 3 and list(live) == stories(120)
    del live
    gc.collect()
    other.unlink()
    corpus_file.touch()
    digest(corpus_file)
    assert copies() == 1 and len(list(cache.cache_folder().iterdir())) <= 3


def test_a_folder_that_gains_a_file_keeps_one_copy(copies, tmp_path):
    (tmp_path / "texts").mkdir()
    for name in "abc":
        (tmp_path / f"texts/{name}.txt").write_text(name)
        digest(tmp_path / "texts")
        gc.collect()
    assert copies() == 1
