"""Measures the time to open a corpus and the memory to stream from it, and both again at ten times the size.

    python benchmarks/corpus_memory.py TOKENIZER --data TEXT

The text is written out as plain documents and as conversations, each in JSON Lines and in parquet. Every measurement
runs in a new process, so that its peak memory is its own. The benchmark reads /proc, so it runs only on Linux.

A corpus is a source of documents that has been opened for training. It should not be held in memory, so the ratio of
the two memory figures should stay near 1.
"""

import argparse
import json
import multiprocessing
import os
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import pyarrow as pa
from pyarrow import parquet

from attractor_data.text.corpus import open_corpus
from attractor_data.text.split import Split
from attractor_data.tokenization.encoder import DocumentEncoder
from attractor_data.tokenization.token_counts import count_corpus_tokens
from attractor_hub.loading import load_tokenizer
from attractor_training.tasks.packing import PackedStream

# The large corpus is this many copies of the small one.
NUM_COPIES = 10
NUM_VALIDATION_DOCUMENTS = 200
NUM_BATCHES = 50
BATCH_ROWS = 8
# When a text is made into a conversation, this many of its first characters become the user's message.
QUESTION_CHARACTERS = 100


class Cost(NamedTuple):
    """A cost is what one process took to use a corpus.

    Attributes:
        seconds: The time to open the corpus and to count its tokens.
        megabytes: The peak resident memory, after streaming batches too.
    """

    seconds: float
    megabytes: float


def as_document(text: str) -> dict[str, Any]:
    """Returns a row that holds `text` as a plain document."""
    return {"text": text}


def as_conversation(text: str) -> dict[str, Any]:
    """Returns a row in which the start of `text` is the user's message, and the rest is the answer."""
    question = {"role": "user", "content": text[:QUESTION_CHARACTERS]}
    answer = {"role": "assistant", "content": text[QUESTION_CHARACTERS:]}
    return {"messages": [question, answer]}


ROW_MAKERS: dict[str, Callable[[str], dict[str, Any]]] = {"text": as_document, "conversations": as_conversation}


def write_copies(texts: list[str], row_kind: str, folder: Path) -> None:
    """Writes the texts ten times in each file format, to files such as `text0.jsonl` and `text9.parquet`.

    Args:
        texts: The documents.
        row_kind: A key of `ROW_MAKERS`, which the names of the files begin with.
        folder: The folder for the files.
    """
    for copy_index in range(NUM_COPIES):
        # The number keeps the copies of a document from being duplicates.
        rows = [ROW_MAKERS[row_kind](f"{copy_index} {text}") for text in texts]
        name = f"{row_kind}{copy_index}"
        (folder / f"{name}.jsonl").write_text("".join(json.dumps(row) + "\n" for row in rows))
        parquet.write_table(pa.Table.from_pylist(rows), folder / f"{name}.parquet", row_group_size=1000)


def measure_here(source: str, tokenizer_source: str) -> Cost:
    """Opens a corpus and streams batches from it as training does, in this process.

    Args:
        source: A file or a glob.
        tokenizer_source: The folder or Hub name of a tokenizer.

    Returns:
        The time and the memory that it took.
    """
    # With "answers", only the assistant's turns of a conversation are marked for the loss.
    encoder = DocumentEncoder(load_tokenizer(tokenizer_source), "answers")
    started = time.perf_counter()
    # As in a run, some documents are set aside for validation.
    split = Split.hold_out(open_corpus(source), NUM_VALIDATION_DOCUMENTS)
    count_corpus_tokens(split.corpus, encoder)
    seconds = time.perf_counter() - started

    # The stream packs documents into rows of tokens. Each lane supplies one row of a batch, and this process takes all
    # of them.
    stream = PackedStream(split, encoder, sequence_length=2048, lanes=BATCH_ROWS, own_lanes=range(BATCH_ROWS), seed=0)
    for _ in range(NUM_BATCHES):
        next(stream)
    return Cost(seconds, _peak_resident_megabytes())


def _peak_resident_megabytes() -> float:
    """Reads this process's peak memory from /proc, since `getrusage` would include the peak of its parent."""
    status_lines = Path("/proc/self/status").read_text().splitlines()
    peak_line = next(line for line in status_lines if line.startswith("VmHWM:"))
    kilobytes = int(peak_line.split()[1])
    return kilobytes / 1e3


def _measure_in_new_process(source: Path, tokenizer_source: str) -> Cost:
    """Runs `measure_here` in a process that shares no memory with this one."""
    with multiprocessing.get_context("spawn").Pool(1) as pool:
        return pool.apply(measure_here, (str(source), tokenizer_source))


def _print_growth(title: str, unit: str, small: float, large: float) -> None:
    """Prints a figure at both sizes, and their ratio."""
    print(f"{title}: {small:.1f} {unit}, and {large:.1f} at ten times the size: {large / small:.2f}")


def main() -> None:
    """Runs the benchmark."""
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("tokenizer", help="the folder or Hub name of a tokenizer")
    parser.add_argument("--data", required=True, help="some tens of megabytes of text")
    arguments = parser.parse_args()
    texts = list(open_corpus(arguments.data))

    with tempfile.TemporaryDirectory() as folder_name:
        folder = Path(folder_name)
        # The new processes inherit this variable, so they start with an empty cache and leave nothing behind.
        os.environ["HF_DATASETS_CACHE"] = str(folder / "cache")
        for row_kind in ROW_MAKERS:
            write_copies(texts, row_kind, folder)
            for extension in ("jsonl", "parquet"):
                one_copy = _measure_in_new_process(folder / f"{row_kind}0.{extension}", arguments.tokenizer)
                all_copies = _measure_in_new_process(folder / f"{row_kind}*.{extension}", arguments.tokenizer)
                _print_growth(f"{row_kind}, {extension}", "s", one_copy.seconds, all_copies.seconds)
                _print_growth(f"{row_kind}, {extension}", "MB", one_copy.megabytes, all_copies.megabytes)


if __name__ == "__main__":
    main()
