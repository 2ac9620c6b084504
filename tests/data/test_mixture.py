"""Several sources make one corpus, in which each has the share that its weight gives it."""

from collections import Counter

import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from attractor_data.source_lists import parse_sources
from attractor_data.text.mixture import Mixture
from attractor_data.text.random_access import Corpus, even_edges
from attractor_data.text.sources import open_sources
from conversations import write_rows


class Numbered(Corpus):
    """Holds the documents "a 0", "a 1" and so on, in blocks of a given size."""

    def __init__(self, name, count, block_size):
        self.name = name
        self.edges = even_edges(count)[[*range(0, count, block_size), count]]

    def read(self, start, stop):
        assert not any(start < edge < stop for edge in self.edges), "a read must stay within one block"
        return [f"{self.name} {number}" for number in range(start, stop)]


def write_texts(path, count):
    return str(write_rows(path, [{"text": f"{path.stem} {number}"} for number in range(count)]))


sizes_blocks_and_weights = st.tuples(st.integers(1, 60), st.integers(1, 9), st.integers(1, 5))


@given(st.lists(sizes_blocks_and_weights, min_size=2, max_size=4))
def test_an_epoch_has_every_document_and_the_shares_of_the_weights(shapes):
    sources = [Numbered(f"s{index}", size, block_size) for index, (size, block_size, _) in enumerate(shapes)]
    weights = [weight for _, _, weight in shapes]
    assert sorted(Mixture(sources)) == sorted(document for source in sources for document in source)

    seen = Counter(Mixture(sources, weights))
    repeats = [[seen[document] for document in source] for source in sources]
    assert all(min(counts) >= 1 and max(counts) - min(counts) <= 1 for counts in repeats)
    assert any(set(counts) == {1} for counts in repeats)
    for counts, weight in zip(repeats, weights, strict=True):
        assert sum(counts) == pytest.approx(seen.total() * weight / sum(weights), abs=2)


def test_a_weight_follows_the_last_colon_unless_the_name_exists(tmp_path):
    assert parse_sources(["a.txt:0.7", "me/set@v1:3"]) == [("a.txt", 0.7), ("me/set@v1", 3)]
    with_colon = write_texts(tmp_path / "log 12:30", 1)
    assert parse_sources([with_colon, "b.txt"]) == [(with_colon, None), ("b.txt", None)]


@pytest.mark.parametrize(
    ("sources", "cause"),
    [
        (["a.jsonl:1", "b.jsonl"], "a weight to a.jsonl and none to b.jsonl"),
        (["a.jsonl:0", "b.jsonl:1"], "weight above 0"),
        (["a.jsonl:1e-20", "b.jsonl:1"], "Bring them closer"),
        (["a.jsonl", "*.jsonl"], "a.jsonl twice"),
        (["a.jsonl"] * 201, "from 1 to 200 sources"),
    ],
)
def test_a_list_that_cannot_be_mixed_is_refused_with_its_cause(tmp_path, monkeypatch, sources, cause):
    monkeypatch.chdir(tmp_path)
    write_texts(tmp_path / "a.jsonl", 3)
    write_texts(tmp_path / "b.jsonl", 3)
    with pytest.raises(ValueError, match=cause):
        open_sources(sources)


def test_an_option_goes_to_the_sources_that_can_use_it_and_is_refused_if_none_can(tmp_path):
    (tmp_path / "old.txt").write_bytes("Voće raste.".encode("cp1250"))
    for name in ("a", "b"):
        pd.DataFrame({"text": [name]}).to_parquet(tmp_path / f"{name}.parquet")
    old, a, b = (str(tmp_path / name) for name in ("old.txt", "a.parquet", "b.parquet"))
    assert list(open_sources([old, a], encoding="cp1250")) == ["Voće raste.", "a"]
    with pytest.raises(ValueError, match="Leave out --encoding"):
        open_sources([a, b], encoding="cp1250")


def test_the_data_command_counts_an_epoch_with_its_repeats(attractor, tmp_path):
    a = write_texts(tmp_path / "a.jsonl", 10)
    b = write_texts(tmp_path / "long.jsonl", 2)
    assert "12 documents" in attractor("data", a, b).out
    shown = attractor("data", f"{a}:50%", f"{b}:0.5").out
    assert "20 documents" in shown
    # Each document of "long" has 6 characters, and each of "a" has 3.
    assert "long.jsonl is 50.0% of the documents and about 66.7% of the text. An epoch reads it 5 time(s)." in shown
    assert "has a weight, but nothing to be mixed with" in attractor("data", f"{a}:0.5").err
