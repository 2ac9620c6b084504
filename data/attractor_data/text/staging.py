"""Stages documents: it copies them once from files that can only be read from the start into a file with random access.

A staged copy is an Arrow file in the cache. Each of its batches holds about 130,000 characters of documents, with the
type of each. The last batch holds no documents, but an index in JSON:

- "edges" has the number of the first document of each batch, followed by the total.
- "largest_token", "examples" and "notes" are the attributes of `Corpus` with those names.
- "digest" is a hash of all the documents and their types.
"""

import json
import logging
import os
import threading
import weakref
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import Any, get_args

import numpy as np
import pyarrow as pa
import xxhash
from filelock import FileLock

from ..files.atomic import atomic_file
from ..files.cache import (
    cache_folder,
    file_stamps,
    hash_values,
    lock_open_file,
    record_staged_copy,
    remove_stale_entries,
)
from ..files.reading_notes import ReadingNotes
from .document_types import DOCUMENT_TYPES, Example, LabelledTokens, Tokens
from .random_access import Corpus, even_edges, index_containing

logger = logging.getLogger(__name__)

_SCHEMA = pa.schema({"text": pa.large_string(), "kind": pa.int8()})
# The digest is computed batch by batch, so changing this would change the digests that runs have recorded.
_BATCH_CHARACTERS = 2**17
# Raise this when the same file would give other documents, so that the copies of earlier releases are not used.
_READING_VERSION = 4
_KINDS = {document_type: kind for kind, document_type in enumerate(DOCUMENT_TYPES)}


class StagedCorpus(Corpus):
    """Reads documents from a staged copy, which it makes first unless an up-to-date one is in the cache.

    The copy is read batch by batch. Mapping it into memory, as `datasets` does, would swell the process.

    Args:
        name: The source as the user named it.
        files: The files that the documents come from. The copy is made again whenever one of them changes.
        options: Everything else that decides the documents, in a form that `json.dumps` takes.
        read_documents: Reads all the documents from the files, and adds to the notes that it is given. It is called
            only if a copy has to be made.
    """

    def __init__(
        self, name: str, files: list[Path], options: Any, read_documents: Callable[[ReadingNotes], Iterable[str]]
    ) -> None:
        stamps = file_stamps(files)
        source_key = hash_values(options, os.path.abspath(name))
        content_key = hash_values(_READING_VERSION, options, [os.path.realpath(file) for file in files], stamps)
        path = cache_folder() / f"{content_key}.arrow"
        with FileLock(path.with_suffix(".lock")):  # One process makes the copy while the others wait.
            if not path.is_file():
                logger.info("Reading %s.", name)
                remove_stale_entries(path, source_key)
                with atomic_file(path) as scratch:
                    _write_copy(scratch, read_documents)
                    record_staged_copy(path, source_key, stamps)
            self._mark_in_use(path)

        self._reader = pa.ipc.open_file(pa.OSFile(str(path)))
        self._reader_lock = threading.Lock()
        last_batch = self._reader.get_batch(self._reader.num_record_batches - 1)
        index = json.loads(last_batch["text"][0].as_py())
        self._batch_edges = np.array(index["edges"])
        self._digest = index["digest"]
        self.name = name
        self.edges = even_edges(index["edges"][-1])
        self.largest_token = index["largest_token"]
        self.examples = index["examples"]
        self.notes = index["notes"]

    def read(self, start: int, stop: int) -> list[str]:
        """Reads neighbouring documents. Several threads may call this at once.

        Args:
            start: The number of the first document.
            stop: The number after that of the last document.

        Returns:
            The documents, each with the type that it was staged with.
        """
        documents: list[str] = []
        while (number := start + len(documents)) < stop:
            batch_index = index_containing(self._batch_edges, number)
            with self._reader_lock:
                batch = self._reader.get_batch(batch_index)
            rows = batch.slice(number - self._batch_edges[batch_index], stop - number)
            documents += [DOCUMENT_TYPES[row["kind"]](row["text"]) for row in rows.to_pylist()]
        return documents

    def digest(self) -> str:
        """Returns a digest of the documents, which stays the same if their files are compressed or saved again."""
        return f"documents:{self._digest}"

    def _mark_in_use(self, path: Path) -> None:
        """Holds a shared lock on the copy for as long as this corpus lives, so that no process deletes it."""
        file = path.open("rb")
        lock_open_file(file)
        weakref.finalize(self, file.close)


def _write_copy(path: Path, read_documents: Callable[[ReadingNotes], Iterable[str]]) -> None:
    """Writes all the documents in batches, and then the index."""
    notes = ReadingNotes()
    with pa.ipc.new_file(str(path), _SCHEMA) as file:
        writer = _BatchWriter(file)
        for documents in _in_batches(read_documents(notes)):
            writer.write(documents)

        index = {
            "edges": writer.edges,
            "largest_token": writer.largest_token,
            "examples": writer.examples,
            "notes": notes.lines(),
            "digest": writer.digest.hexdigest(),
        }
        file.write_batch(pa.record_batch([[json.dumps(index)], [_KINDS[str]]], schema=_SCHEMA))


def _in_batches(documents: Iterable[str]) -> Iterator[list[str]]:
    """Gathers documents into batches, of which the last may be empty."""
    batch: list[str] = []
    characters = 0
    for document in documents:
        batch.append(document)
        characters += len(document)
        if characters >= _BATCH_CHARACTERS:
            yield batch
            batch = []
            characters = 0
    yield batch


class _BatchWriter:
    """Writes batches of documents, and gathers what the index says about them."""

    def __init__(self, file: pa.ipc.RecordBatchFileWriter) -> None:
        self.edges = [0]
        self.largest_token: int | None = None
        self.examples = 0
        self.digest = xxhash.xxh3_128()
        self._file = file

    def write(self, documents: list[str]) -> None:
        """Writes one batch, even if it is empty."""
        kinds = bytes([_KINDS[type(document)] for document in documents])
        batch = pa.record_batch([documents, np.frombuffer(kinds, np.int8)], schema=_SCHEMA)
        self._file.write_batch(batch)

        # Arrow has already encoded the texts, so hashing its buffers costs next to nothing.
        _, offset_buffer, text_buffer = batch["text"].buffers()
        offsets = np.frombuffer(offset_buffer, np.int64, len(batch) + 1)
        self.digest.update(offsets.tobytes() + kinds)
        self.digest.update(memoryview(text_buffer)[: offsets[-1]])

        self.edges.append(self.edges[-1] + len(batch))
        self.examples += sum(kinds.count(_KINDS[example_type]) for example_type in get_args(Example))
        if _KINDS[Tokens] in kinds or _KINDS[LabelledTokens] in kinds:
            ids = [token for document in documents if isinstance(document, Tokens) for token in document.ids]
            self.largest_token = max(self.largest_token or 0, *ids)
