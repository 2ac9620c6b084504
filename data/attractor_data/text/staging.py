"""Documents from formats that cannot be entered in the middle, copied once to a file that can."""

import json
import logging
import os
import threading
import weakref
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import xxhash
from filelock import FileLock

from ..files.atomic import atomic_file
from ..files.cache import cache_folder, hold, key_of, record_copy, remove_stale, stamps_of
from .document_types import KINDS, Example, Tokens
from .random_access import Corpus, even_edges
from .row_documents import Notes

logger = logging.getLogger(__name__)

_SCHEMA = pa.schema({"text": pa.large_string(), "kind": pa.int8()})
_BATCH_CHARACTERS = 2**17


class FileCorpus(Corpus):
    """Read batch by batch. Mapped into memory, as `datasets` would have it, the file would swell the process."""

    def __init__(self, name: str, files: list[Path], reader: Any, documents: Callable[[Notes], Iterable[str]]) -> None:
        """`reader` is all else that decides the documents."""
        stamps, source = stamps_of(files), key_of(reader, os.path.abspath(name))
        path = cache_folder() / f"{key_of(reader, list(map(os.path.realpath, files)), stamps)}.arrow"
        with FileLock(path.with_suffix(".lock")):
            if not path.is_file():
                logger.info("Reading %s.", name)
                remove_stale(path, source)
                with atomic_file(path) as scratch:
                    _write(scratch, documents(notes := Notes()), notes)
                    record_copy(path, source, stamps)
            hold(in_use := path.open("rb"))
            weakref.finalize(self, in_use.close)
        self._file, self._lock = pa.ipc.open_file(pa.OSFile(str(path))), threading.Lock()
        index = json.loads(self._file.get_batch(self._file.num_record_batches - 1)["text"][0].as_py())
        self._batch_edges = np.array(index["edges"])
        self.name, self.edges = name, even_edges(index["edges"][-1])
        self.largest_token, self.examples, self.notes = index["largest_token"], index["examples"], index["notes"]
        self._digest = index["digest"]

    def digest(self) -> str:
        return f"documents:{self._digest}"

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
    edges, largest_token, examples, digest = [0], None, 0, xxhash.xxh3_128()
    with pa.ipc.new_file(str(path), _SCHEMA) as file:

        def write(texts: list[str]) -> None:
            kinds = [KINDS.index(type(text)) for text in texts]
            file.write_batch(batch := pa.record_batch([texts, kinds], schema=_SCHEMA))
            _, offsets, content = batch["text"].buffers()
            ends = np.frombuffer(offsets, np.int64, len(texts) + 1)
            digest.update(ends.tobytes() + bytes(kinds))
            digest.update(memoryview(content)[: ends[-1]])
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
        index = {"edges": edges, "largest_token": largest_token, "examples": examples, "notes": notes.lines()}
        write([json.dumps(index | {"digest": digest.hexdigest()})])
