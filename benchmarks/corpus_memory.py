"""The time to open a corpus, and the peak resident memory of streaming from it, when it grows ten times."""

import argparse
import json
import multiprocessing
import os
import tempfile
import time
from itertools import product
from pathlib import Path

import pyarrow as pa
from pyarrow import parquet

FORMS = {
    "text": lambda text: {"text": text},
    "conversations": lambda text: {
        "messages": [{"role": "user", "content": text[:100]}, {"role": "assistant", "content": text[100:]}]
    },
}


def seconds_and_megabytes(source: str, tokenizer: str) -> tuple[float, float]:
    from attractor_data.text.corpus import open_corpus
    from attractor_data.text.split import Split
    from attractor_data.tokenization.encoder import DocumentEncoder
    from attractor_data.tokenization.token_counts import survey
    from attractor_hub.loading import load_tokenizer
    from attractor_training.tasks.packing import PackedStream

    encoder, started = DocumentEncoder(load_tokenizer(tokenizer), "answers"), time.perf_counter()
    split = Split.hold_out(open_corpus(source), 200)
    survey(split.corpus, encoder)
    seconds = time.perf_counter() - started
    stream = PackedStream(split, encoder, sequence_length=2048, lanes=8, own_lanes=range(8), seed=0)
    for _ in range(50):
        next(stream)
    # Not getrusage, whose peak a new process inherits from its parent.
    status = dict(line.split(":") for line in Path("/proc/self/status").read_text().splitlines())
    return seconds, int(status["VmHWM"].split()[0]) / 1e3


def main() -> None:
    from attractor_data.text.corpus import open_corpus

    parser = argparse.ArgumentParser(description=f"{__doc__} Linux only.")
    parser.add_argument("tokenizer")
    parser.add_argument("--data", required=True, help="some tens of megabytes")
    arguments = parser.parse_args()
    texts = list(open_corpus(arguments.data))
    with tempfile.TemporaryDirectory() as folder:
        os.environ["HF_DATASETS_CACHE"] = str(Path(folder, "cache"))
        for form, copy in product(FORMS, range(10)):
            rows = [FORMS[form](f"{copy} {text}") for text in texts]
            Path(folder, f"{form}{copy}.jsonl").write_text("".join(json.dumps(row) + "\n" for row in rows))
            parquet.write_table(pa.Table.from_pylist(rows), Path(folder, f"{form}{copy}.parquet"), row_group_size=1000)
        for form, kind in product(FORMS, ("jsonl", "parquet")):
            jobs = [(str(Path(folder, f"{form}{stem}.{kind}")), arguments.tokenizer) for stem in ("0", "*")]
            with multiprocessing.get_context("spawn").Pool(1, maxtasksperchild=1) as pool:
                small, large = pool.starmap(seconds_and_megabytes, jobs, chunksize=1)
            for unit, once, tenfold in zip(("s", "MB"), small, large, strict=True):
                print(
                    f"{form}, {kind}: {once:.1f} {unit}, and {tenfold:.1f} at ten times the size: {tenfold / once:.2f}"
                )


if __name__ == "__main__":
    main()
