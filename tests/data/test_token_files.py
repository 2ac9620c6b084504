"""Token ids that users bring: padded rows, and nanoGPT's and llm.c's files."""

import tracemalloc

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from attractor_data import open_corpus
from attractor_data.text.token_files import TokenFiles
from conversations import write_rows

IDS = np.random.default_rng(0).integers(0, 50257, 5000)


def all_ids(corpus):
    return [token for document in corpus for token in document.ids]


def llm_c(ids, magic=20240520, dtype="<u2"):
    return np.array([magic, 1, len(ids), *[0] * 253], "<i4").tobytes() + ids.astype(dtype).tobytes()


@pytest.mark.parametrize(
    "content",
    [IDS.astype("<u2").tobytes(), IDS.astype("<u4").tobytes(), llm_c(IDS), llm_c(IDS, 20240801, "<u4")],
    ids=["nanoGPT", "32 bits", "llm.c", "llm.c for Llama"],
)
def test_a_file_of_ids_gives_them_all_in_order(tmp_path, content):
    (tmp_path / "train.bin").write_bytes(content)
    assert all_ids(open_corpus(str(tmp_path / "train.bin"))) == IDS.tolist()


def test_a_folder_of_shards_gives_its_training_split(tmp_path):
    for name, part in (("val_000000", IDS[:100]), ("train_000001", IDS[100:900]), ("train_000002", IDS[900:])):
        (tmp_path / f"edu_fineweb_{name}.bin").write_bytes(llm_c(part))
    assert all_ids(open_corpus(str(tmp_path))) == IDS[100:].tolist()


@given(st.lists(st.sampled_from([300, 301, 302, 999]), min_size=1, max_size=200))
def test_cutting_at_end_tokens_loses_and_repeats_nothing(tmp_path_factory, ids):
    np.array(ids, "<u2").tofile(path := tmp_path_factory.getbasetemp() / "ids.bin")
    assert all_ids(TokenFiles("ids", [path], end_token=999)) == ids


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (llm_c(IDS)[:-2], "whole tokens"),
        (b"abc", "whole tokens"),
        (b"PK\x03\x04ab", "a model"),
        (llm_c(IDS, magic=20240522), "llm.c's file of multiple-choice questions, and holds no text to train on"),
    ],
)
def test_a_file_that_is_cut_short_or_holds_no_ids_is_refused(tmp_path, content, message):
    (tmp_path / "a.bin").write_bytes(content)
    with pytest.raises(ValueError, match=message):
        open_corpus(str(tmp_path / "a.bin"))


def test_a_large_file_is_not_read_into_memory(tmp_path):
    with (tmp_path / "a.bin").open("wb") as file:
        file.write(IDS.astype("<u2").tobytes())
        file.truncate(2 * 10**9)
    tracemalloc.start()
    corpus = open_corpus(str(tmp_path / "a.bin"))
    first, _ = corpus.read(0, 1), corpus.read(len(corpus) - 1, len(corpus))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert first[0].ids[:5000] == IDS.tolist() and peak < 10**7


@pytest.mark.parametrize(
    ("row", "scored"),
    [
        ({"input_ids": [5, 6, 7, 0, 0], "attention_mask": [1, 1, 1, 0, 0]}, None),
        ({"input_ids": [0, 0, 5, 6, 7], "attention_mask": [0, 0, 1, 1, 1]}, None),
        ({"input_ids": [5, 6, 7, 0, 0], "labels": [-100, 6, 7, -100, -100]}, [False, True, True]),
        ({"input_ids": [5, 6, 7, 0], "labels": [5, 6, 7, 0], "attention_mask": [1, 1, 1, 0]}, [True] * 3),
        ({"input_ids": [5, 6, 7], "completion_mask": [0, 0, 1]}, [False, False, True]),
    ],
)
def test_padding_is_dropped_and_only_labels_are_scored(tmp_path, row, scored):
    (document,) = open_corpus(str(write_rows(tmp_path / "a.jsonl", [row])))
    assert (document.ids, getattr(document, "scored", None)) == ([5, 6, 7], scored)


def test_shifted_labels_are_refused(tmp_path):
    with pytest.raises(ValueError, match="Do not shift"):
        open_corpus(str(write_rows(tmp_path / "a.jsonl", [{"input_ids": [5, 6], "labels": [6, 7]}])))
