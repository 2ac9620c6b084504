"""What the digest of all the data adds to the work before a run's first step, on 200 MB of text."""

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


class TimedDigest:
    """Staging hashes as it goes."""

    seconds, _real = 0.0, xxhash.xxh3_128

    def __init__(self) -> None:
        self._digest = TimedDigest._real()
        self.hexdigest = self._digest.hexdigest

    def update(self, data: Any) -> None:
        began = time.perf_counter()
        self._digest.update(data)
        TimedDigest.seconds += time.perf_counter() - began


def report(path: Path) -> None:
    TimedDigest.seconds, began = 0.0, time.perf_counter()
    with patch.object(xxhash, "xxh3_128", TimedDigest):
        split = Split.hold_out(open_corpus(str(path)), 1000)
    opened = time.perf_counter()
    train_tokenizer(split.training_sample(), 4096, 10**7)
    prepared = time.perf_counter()
    split.corpus.digest()
    digest = time.perf_counter() - prepared + TimedDigest.seconds
    print(
        f"{path.suffix}: {digest:.3f} s, which is {digest / (opened - began):.1%} of opening it, and "
        f"{digest / (prepared - began):.1%} of that and a small tokenizer"
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", required=True, help="any text, which is repeated")
    texts = list(open_corpus(parser.parse_args().data))
    count = round(2e8 * len(texts) / sum(map(len, texts)))
    rows = [{"text": f"{number} {text}"} for number, text in enumerate(islice(cycle(texts), count))]
    with tempfile.TemporaryDirectory() as folder:
        datasets.config.HF_DATASETS_CACHE = Path(folder, "cache")
        Path(folder, "a.jsonl").write_text("".join(json.dumps(row) + "\n" for row in rows))
        parquet.write_table(pa.Table.from_pylist(rows), Path(folder, "a.parquet"), row_group_size=1000)
        for name in ("a.jsonl", "a.parquet"):
            report(Path(folder, name))


if __name__ == "__main__":
    main()
