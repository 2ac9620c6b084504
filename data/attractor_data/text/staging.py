"""Documents from formats that cannot be entered in the middle, copied once to a file that can."""

import json
import logging
import threading
from collections.abc import Callable, Iterable
from pathlib import Path

import datasets
import numpy as np
import pyarrow as pa
from filelock import FileLock

from ..files.atomic import atomic_file
from .blocks import Corpus, even_edges
from .kinds import KINDS, Example, Tokens
from .rows import Notes

logger = logging.getLogger(__name__)

_SCHEMA = pa.schema({"text": pa.large_string(), "kind": pa.int8()})
_BATCH_CHARACTERS = 2**17


class FileCorpus(Corpus):
    """Read batch by batch. Mapped into memory, as `datasets` would have it, the file would swell the process."""

    def __init__(self, name: str, fingerprint: str, documents: Callable[[Notes], Iterable[str]]) -> None:
        path = Path(datasets.config.HF_DATASETS_CACHE, "attractor-staged", f"{fingerprint}.arrow")
        with FileLock(path.with_suffix(".lock")):
            if not path.is_file():
                logger.info("Reading %s.", name)
                with atomic_file(path) as scratch:
                    _write(scratch, documents(notes := Notes()), notes)
        self._file, self._lock = pa.ipc.open_file(pa.OSFile(str(path))), threading.Lock()
        index = json.loads(self._file.get_batch(self._file.num_record_batches - 1)["text"][0].as_py())
        self._batch_edges = np.array(index["edges"])
        self.name, self.edges = name, even_edges(index["edges"][-1])
        self.largest_token, self.examples, self.notes = index["largest_token"], index["examples"], index["notes"]

    def read(self, start: int, stop: int) -> list[str]:
        documents: list[str] = []
        while (at := start + len(documents)) < stop:
            number = int(np.searchsorted(self._batch_edges, at, side="right")) - 1
            with self._lock:
                rows = self._file.get_batch(number).slice(at - self._batch_edges[number], stop - at)
            documents += [KINDS[row["kind"]](row["text"]) for row in rows.to_pylist()]
        return documents


def _write(path: Path, documents: Iterable[str], notes: Notes) -> None:
    """The last batch is an index of the others."""
    edges, largest_token, examples = [0], None, 0
    with pa.ipc.new_file(str(path), _SCHEMA) as file:

        def write(texts: list[str]) -> None:
            file.write_batch(pa.record_batch([texts, [KINDS.index(type(text)) for text in texts]], schema=_SCHEMA))
            edges.append(edges[-1] + len(texts))

        waiting, characters = [], 0
        for document in documents:
            waiting.append(document)
            examples += isinstance(document, Example)
            if isinstance(document, Tokens):
                largest_token = max(largest_token or 0, *document.ids)
            if (characters := characters + len(document)) >= _BATCH_CHARACTERS:
                write(waiting)
                waiting, characters = [], 0
        write(waiting)
        write(
            [json.dumps({"edges": edges, "largest_token": largest_token, "examples": examples, "notes": notes.lines()})]
        )
