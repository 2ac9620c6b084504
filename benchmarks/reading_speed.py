"""Measures how long it takes to open a table of questions, as a multiple of what `datasets` takes to give its rows.

    python benchmarks/reading_speed.py

Both start with an empty cache. Our side is `open_corpus`, which checks every row, makes a conversation of it and
stores that for training. The other side is `load_dataset`, followed by the quickest way to its rows as Python objects,
which is `to_list`. Times are the CPU time of all threads, and the best of several runs in turn.
"""

import argparse
import tempfile
import time
from collections.abc import Callable, Sized
from functools import partial
from pathlib import Path

import datasets
import pandas as pd

from attractor_data.text.corpus import open_corpus

# This maps the suffix of each format to the name of its reader in `datasets`.
BUILDERS = {"csv": "csv", "jsonl": "json", "parquet": "parquet"}


def write_tables(num_rows: int, folder: Path) -> None:
    """Writes the same questions and answers to `rows.csv`, `rows.jsonl` and `rows.parquet` in a folder."""
    questions = [f"What grows in bed {number} of the garden, and who waters it?" for number in range(num_rows)]
    answers = [f"Bed {number} has basil, and gardener {number % 97} waters it." for number in range(num_rows)]
    table = pd.DataFrame({"question": questions, "answer": answers})
    table.to_csv(folder / "rows.csv", index=False)
    table.to_json(folder / "rows.jsonl", orient="records", lines=True)
    table.to_parquet(folder / "rows.parquet")


def rows_from_datasets(builder: str, path: Path) -> list[dict[str, str]]:
    """Reads all the rows of a file with `datasets`. `builder` names its reader for the format, such as "json"."""
    cache = str(datasets.config.HF_DATASETS_CACHE)
    return datasets.load_dataset(builder, data_files=str(path), split="train", cache_dir=cache).to_list()


def cpu_seconds(read: Callable[[], Sized], num_rows: int) -> float:
    """Times one reading with an empty cache, and checks that it found all the rows.

    Args:
        read: A function that reads the file, and returns its rows.
        num_rows: The number of rows that the file has.

    Returns:
        The CPU time of all threads, in seconds.

    Raises:
        RuntimeError: Another number of rows was read.
    """
    with tempfile.TemporaryDirectory() as cache:
        datasets.config.HF_DATASETS_CACHE = Path(cache)
        started = time.process_time()
        rows = read()
        seconds = time.process_time() - started
    if len(rows) != num_rows:
        raise RuntimeError(f"{len(rows)} of {num_rows} rows were read.")
    return seconds


def main() -> None:
    """Runs the benchmark."""
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--rows", type=int, default=200_000, help="the number of rows in each file")
    parser.add_argument("--repeats", type=int, default=3, help="the number of runs to take the best of")
    arguments = parser.parse_args()
    datasets.disable_progress_bars()
    datasets.config.HF_UPDATE_DOWNLOAD_COUNTS = False  # Otherwise `load_dataset` would wait for a request.

    with tempfile.TemporaryDirectory() as folder:
        write_tables(arguments.rows, Path(folder))
        for suffix, builder in BUILDERS.items():
            path = Path(folder, f"rows.{suffix}")
            ours = []
            theirs = []
            for _ in range(arguments.repeats):
                ours.append(cpu_seconds(partial(open_corpus, str(path)), arguments.rows))
                theirs.append(cpu_seconds(partial(rows_from_datasets, builder, path), arguments.rows))
            ratio = min(ours) / min(theirs)
            print(f"{suffix}: {min(ours):.2f} s, against {min(theirs):.2f} s for datasets: {ratio:.2f} times")


if __name__ == "__main__":
    main()
