"""Measures what hashing all of the data adds to the work before a run's first step, on 200 MB of text.

    python benchmarks/digest.py --data TEXT

A training run stores a digest, which is a hash of all its data, so that it can refuse to resume on other data. The
benchmark compares the time for that digest with the time to open the corpus and to train a small tokenizer, for JSON
Lines and for parquet.
"""

import argparse
import json
import tempfile
import time
from itertools import cycle, islice
from pathlib import Path
from typing import Any
from unittest.mock import patch

import datasets
import pyarrow as pa
import xxhash
from pyarrow import parquet

from attractor_data import open_corpus
from attractor_data.text.split import Split
from attractor_data.tokenization.bpe import train_tokenizer

CORPUS_CHARACTERS = 200_000_000
NUM_VALIDATION_DOCUMENTS = 1000
VOCAB_SIZE = 4096
# The tokenizer is trained on this much of the text.
TOKENIZER_CHARACTERS = 10**7

# This name keeps the real hash within reach while `xxhash` is patched.
_real_hash = xxhash.xxh3_128


class TimedHash:
    """This stand-in for `xxhash.xxh3_128` adds up the time that all of its instances spend on hashing.

    Some formats are hashed bit by bit while they are opened, so their hashing cannot be timed from outside.

    Attributes:
        total_seconds: The time of all calls of `update` so far.
    """

    total_seconds = 0.0

    def __init__(self) -> None:
        self._hash = _real_hash()

    def update(self, data: Any) -> None:
        """Adds `data` to the hash, and its time to the total."""
        started = time.perf_counter()
        self._hash.update(data)
        TimedHash.total_seconds += time.perf_counter() - started

    def hexdigest(self) -> str:
        """Returns the hash of the data so far."""
        return self._hash.hexdigest()


def print_digest_share(path: Path) -> None:
    """Prepares the corpus at `path` as a run does, and prints what its digest took.

    To prepare it is to open it, to set the validation documents aside, and to train a tokenizer on the rest.
    """
    TimedHash.total_seconds = 0.0
    started = time.perf_counter()
    with patch.object(xxhash, "xxh3_128", TimedHash):
        split = Split.hold_out(open_corpus(str(path)), NUM_VALIDATION_DOCUMENTS)
    opening_seconds = time.perf_counter() - started
    train_tokenizer(split.training_sample(), VOCAB_SIZE, TOKENIZER_CHARACTERS)
    preparation_seconds = time.perf_counter() - started

    # A format that was not hashed while it was opened is hashed now.
    digest_started = time.perf_counter()
    split.corpus.digest()
    digest_seconds = TimedHash.total_seconds + time.perf_counter() - digest_started
    print(
        f"{path.suffix}: {digest_seconds:.3f} s, which is {digest_seconds / opening_seconds:.1%} of opening it, and "
        f"{digest_seconds / preparation_seconds:.1%} of that and a small tokenizer"
    )


def _repeat_to_full_size(texts: list[str]) -> list[dict[str, str]]:
    """Repeats texts as rows until they have about `CORPUS_CHARACTERS`. A number makes each row differ."""
    mean_length = sum(len(text) for text in texts) / len(texts)
    num_rows = round(CORPUS_CHARACTERS / mean_length)
    repeated_texts = islice(cycle(texts), num_rows)
    return [{"text": f"{number} {text}"} for number, text in enumerate(repeated_texts)]


def main() -> None:
    """Runs the benchmark."""
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--data", required=True, help="any text, which is repeated until it fills 200 MB")
    arguments = parser.parse_args()
    rows = _repeat_to_full_size(list(open_corpus(arguments.data)))

    with tempfile.TemporaryDirectory() as folder:
        datasets.config.HF_DATASETS_CACHE = Path(folder, "cache")
        jsonl_path = Path(folder, "corpus.jsonl")
        parquet_path = Path(folder, "corpus.parquet")
        jsonl_path.write_text("".join(json.dumps(row) + "\n" for row in rows))
        parquet.write_table(pa.Table.from_pylist(rows), parquet_path, row_group_size=1000)
        print_digest_share(jsonl_path)
        print_digest_share(parquet_path)


if __name__ == "__main__":
    main()
