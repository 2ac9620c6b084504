"""Peak resident memory of opening a corpus and streaming from it, when the corpus grows ten times."""

import argparse
import json
import multiprocessing
import os
import tempfile
from pathlib import Path

import pyarrow as pa
from pyarrow import parquet


def peak_megabytes(source: str, tokenizer: str) -> float:
    from attractor_data.text.corpus import open_corpus
    from attractor_data.text.split import Split
    from attractor_eval.encoding import DocumentEncoder
    from attractor_hub.loading import load_tokenizer
    from attractor_training.tasks.packing import PackedStream

    split, encoder = Split.hold_out(open_corpus(source), 200), DocumentEncoder(load_tokenizer(tokenizer))
    stream = PackedStream(split, encoder, sequence_length=2048, lanes=8, own_lanes=range(8), seed=0)
    for _ in range(50):
        next(stream)
    # Not getrusage, whose peak a new process inherits from its parent.
    status = dict(line.split(":") for line in Path("/proc/self/status").read_text().splitlines())
    return int(status["VmHWM"].split()[0]) / 1e3


def main() -> None:
    from attractor_data.text.corpus import open_corpus

    parser = argparse.ArgumentParser(description=f"{__doc__} Linux only.")
    parser.add_argument("tokenizer")
    parser.add_argument("--data", required=True, help="some tens of megabytes")
    arguments = parser.parse_args()
    texts = list(open_corpus(arguments.data))
    with tempfile.TemporaryDirectory() as folder:
        os.environ["HF_DATASETS_CACHE"] = str(Path(folder, "cache"))
        for copy in range(10):
            rows = [{"text": f"{copy} {text}"} for text in texts]
            Path(folder, f"{copy}.jsonl").write_text("".join(json.dumps(row) + "\n" for row in rows))
            parquet.write_table(pa.Table.from_pylist(rows), Path(folder, f"{copy}.parquet"), row_group_size=1000)
        for kind in ("jsonl", "parquet"):
            jobs = [(str(Path(folder, f"{stem}.{kind}")), arguments.tokenizer) for stem in ("0", "*")]
            with multiprocessing.get_context("spawn").Pool(2, maxtasksperchild=1) as pool:
                small, large = pool.starmap(peak_megabytes, jobs, chunksize=1)
            print(f"{kind}: {small:.0f} MB, and {large:.0f} MB at ten times the size; ratio {large / small:.2f}")


if __name__ == "__main__":
    main()
