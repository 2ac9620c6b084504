import json
import re
import time

import pyarrow as pa
import pytest
import torch
from pyarrow import parquet

from attractor_data.text.corpus import open_corpus
from attractor_data.text.split import Split
from attractor_data.tokenization.bpe import train_tokenizer
from attractor_data.tokenization.encoder import DocumentEncoder
from attractor_training.tasks.packing import PackedStream
from helpers import stories


@pytest.fixture(params=["staged", "parquet"])
def split(request, corpus_file, tmp_path):
    parquet.write_table(pa.table({"text": stories(120)}), tmp_path / "corpus.parquet", row_group_size=10)
    return Split.hold_out(
        open_corpus(str(corpus_file if request.param == "staged" else tmp_path / "corpus.parquet")), 5
    )


@pytest.fixture
def stream(tokenizer):
    def open_stream(split, **options):
        options = {"sequence_length": 32, "lanes": 4, "own_lanes": range(4), "seed": 1} | options
        return PackedStream(split, DocumentEncoder(tokenizer), **options)

    return open_stream


def take(stream, steps):
    return torch.stack([next(stream).tokens for _ in range(steps)])


def documents_by_lane(batches, tokenizer):
    """The whole documents in (steps, lanes, length + 1), in order."""
    lanes = batches[..., :-1].transpose(0, 1).flatten(1)
    return [re.findall(r"<\|bos\|>(.*?)<\|eos\|>", text, re.S) for text in tokenizer.batch_decode(lanes)]


def test_an_epoch_deals_every_training_document_to_one_lane_only(split, stream, tokenizer):
    batches = take(stream(split), 130)
    assert torch.equal(batches[1:, :, 0], batches[:-1, :, -1])
    lanes = documents_by_lane(batches, tokenizer)
    assert {text for lane in lanes for text in lane} == set(stories(120)) - set(split.validation)
    early = [text for lane in lanes for text in lane[:20]]
    assert len(set(early)) == 80
    numbers = [int(text.split()[1].rstrip(":")) for text in lanes[0][:20]]
    assert numbers != sorted(numbers) and max(numbers) - min(numbers) > 40


def test_copies_of_validation_documents_stay_out_of_training(tmp_path, stream, tokenizer):
    (tmp_path / "twice.jsonl").write_text("\n".join(json.dumps({"text": text}) for text in stories(60) * 2))
    split = Split.hold_out(open_corpus(str(tmp_path / "twice.jsonl")), 5)
    seen = {text for lane in documents_by_lane(take(stream(split), 130), tokenizer) for text in lane}
    assert len(split.validation) == 5 and seen == set(stories(60)) - set(split.validation)


@pytest.mark.parametrize("shuffle_tokens", [0, 1000])
def test_the_batches_depend_on_the_seed_and_not_on_processes_or_workers(split, stream, shuffle_tokens):
    whole = take(stream(split, shuffle_tokens=shuffle_tokens), 20)
    for rank in (0, 1):
        share = take(stream(split, own_lanes=[rank, rank + 2], workers=2, shuffle_tokens=shuffle_tokens), 20)
        assert torch.equal(share, whole[:, rank::2])
    assert not torch.equal(take(stream(split, seed=2, shuffle_tokens=shuffle_tokens), 20), whole)


def test_shuffling_rows_changes_their_order_only(split, stream):
    plain, mixed = take(stream(split), 16), take(stream(split, shuffle_tokens=8 * 4 * 32), 16)
    assert not torch.equal(plain, mixed)
    assert sorted(plain.flatten(0, 1).tolist()) == sorted(mixed.flatten(0, 1).tolist())


@pytest.mark.parametrize("shuffle_tokens", [0, 1000])
@pytest.mark.parametrize("stop", [1, 7, 150])
def test_a_stream_resumes_exactly_without_replaying(split, stream, stop, shuffle_tokens, monkeypatch):
    first = stream(split, shuffle_tokens=shuffle_tokens)
    take(first, stop)
    positions, expected = first.positions, take(first, 3)
    first.close()
    time.sleep(0.05)
    reads, read = [], split.corpus.read
    monkeypatch.setattr(split.corpus, "read", lambda start, end: reads.append(end - start) or read(start, end))
    assert torch.equal(take(stream(split, positions=positions, shuffle_tokens=shuffle_tokens), 3), expected)
    assert sum(reads) < 100  # 150 steps have gone through all 120 documents twice


def test_batches_are_made_ahead_in_the_background(split, stream, monkeypatch):
    encoded = []
    monkeypatch.setattr(DocumentEncoder, "encode", lambda _, texts: encoded.append(texts) or [[5] * 30])
    stream(split)
    deadline = time.monotonic() + 20
    while len(encoded) < 16 and time.monotonic() < deadline:
        time.sleep(0.01)
    assert len(encoded) >= 16


def test_a_special_token_typed_in_a_document_stays_text(tokenizer):
    (ids,) = DocumentEncoder(tokenizer).encode(["a <|eos|> b <|bos|>"])
    assert not set(ids) & set(tokenizer.all_special_ids)
    assert tokenizer.decode(ids) == "a <|eos|> b <|bos|>"


def test_the_papers_tokenizer_keeps_any_text_and_splits_digits_in_twos():
    tokenizer = train_tokenizer(["a 12345"], 300, 100, "paper")
    text = "naïve 東京 🙂\t 12345\n\n  it's"
    assert tokenizer.decode(tokenizer(text).input_ids) == "<|bos|>" + text
    pieces = tokenizer.backend_tokenizer.pre_tokenizer.pre_tokenize_str("12345")
    assert [piece for piece, _ in pieces] == ["12", "34", "5"]
