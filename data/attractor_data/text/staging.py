"""Stages documents: it copies them once from files that can only be read from the start into a file with random access.

A staged copy is an Arrow file in the cache. Each of its batches holds about 130,000 characters of documents, with the
type of each. The last batch holds no documents, but an index in JSON:

- "edges" has the number of the first document of each batch, followed by the total.
- "largest_token", "examples" and "notes" are the attributes of `Corpus` with those names.
- "digest" is a hash of all the documents and their types.

A *document* is a text, or a subclass of `str` that encodes a conversation or token ids. Its *kind* is the index of its
type in `DOCUMENT_TYPES`. "largest_token" is the largest token id among the documents, "examples" counts those that have
a prompt and an answer or labels, and "notes" are warnings about what reading left out.
"""

import json
import logging
import os
import threading
import weakref
from collections.abc import Callable, Iterable, Iterator
from itertools import chain, groupby
from pathlib import Path
from typing import Any, cast, get_args

import numpy as np
import pyarrow as pa
import xxhash
from filelock import FileLock
from pyarrow import compute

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
from .document_arrays import DocumentArray
from .document_types import DOCUMENT_TYPES, Example, LabelledTokens, Tokens
from .random_access import Corpus, even_edges, index_containing

logger = logging.getLogger(__name__)

_SCHEMA = pa.schema({"text": pa.large_string(), "kind": pa.int8()})
_NO_DOCUMENTS = pa.record_batch([[], []], schema=_SCHEMA)
# The digest is computed batch by batch, so changing this would change the digests that runs have recorded.
_BATCH_CHARACTERS = 2**17
# Raise this when the same file would give other documents, so that the copies of earlier releases are not used.
_READING_VERSION = 4
_KINDS = {document_type: kind for kind, document_type in enumerate(DOCUMENT_TYPES)}

ReadDocuments = Callable[[ReadingNotes], Iterable[Iterable[str]]]
"""Reads all the documents of a source in groups of neighbours, and adds to the notes that it is given."""


class StagedCorpus(Corpus):
    """Reads documents from a staged copy, which it makes first unless an up-to-date one is in the cache.

    The copy is read batch by batch. Mapping it into memory, as `datasets` does, would swell the process.

    Args:
        name: The source as the user named it.
        files: The files that the documents come from. The copy is made again whenever one of them changes.
        options: Everything else that decides the documents, in a form that `json.dumps` takes.
        read_documents: Reads the documents from the files. It is called only if a copy has to be made.
    """

    def __init__(self, name: str, files: list[Path], options: Any, read_documents: ReadDocuments) -> None:
        # A stamp holds a file's size and times. `content_key` names the copy, so a changed file gives a new one.
        # `source_key` stays the same, so that the older copies of this source can be found and deleted.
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
            documents += _documents_in(rows)
        return documents

    def digest(self) -> str:
        """Returns a hash of the documents, by which a run checks that it resumes on the same data.

        It stays the same if their files are compressed or saved again.
        """
        return f"documents:{self._digest}"

    def _mark_in_use(self, path: Path) -> None:
        """Holds a shared lock on the copy for as long as this corpus lives, so that no process deletes it."""
        file = path.open("rb")
        lock_open_file(file)
        weakref.finalize(self, file.close)


def _write_copy(path: Path, read_documents: ReadDocuments) -> None:
    """Writes all the documents in batches, and then the index."""
    notes = ReadingNotes()
    with pa.ipc.new_file(str(path), _SCHEMA) as file:
        writer = _BatchWriter(file)
        for documents in _as_arrow(read_documents(notes)):
            writer.add(documents)
        writer.flush()

        index = {
            "edges": writer.edges,
            "largest_token": writer.largest_token,
            "examples": writer.examples,
            "notes": notes.lines(),
            "digest": writer.digest.hexdigest(),
        }
        file.write_batch(pa.record_batch([[json.dumps(index)], [_KINDS[str]]], schema=_SCHEMA))


def _as_arrow(groups: Iterable[Iterable[str]]) -> Iterator[pa.RecordBatch]:
    """Converts groups of documents into record batches of any length, with the columns of a staged copy.

    A `DocumentArray` already holds its texts in Arrow, so they are not turned into Python strings.
    """
    for are_arrays, neighbours in groupby(groups, key=lambda group: isinstance(group, DocumentArray)):
        if are_arrays:
            for array in cast(Iterator[DocumentArray], neighbours):
                kinds = np.full(len(array.texts), _KINDS[array.document_type], np.int8)
                yield pa.record_batch([array.texts.cast(pa.large_string()), kinds], schema=_SCHEMA)
        else:
            for documents in _in_short_lists(chain.from_iterable(neighbours)):
                yield pa.record_batch([documents, [_KINDS[type(document)] for document in documents]], schema=_SCHEMA)


def _in_short_lists(documents: Iterable[str]) -> Iterator[list[str]]:
    """Gathers documents into lists of about one batch each, so that a large file is never in memory all at once."""
    gathered: list[str] = []
    characters = 0
    for document in documents:
        gathered.append(document)
        characters += len(document)
        if characters >= _BATCH_CHARACTERS:
            yield gathered
            gathered = []
            characters = 0
    yield gathered


class _BatchWriter:
    """Gathers documents into batches and writes them, while it keeps what the index says about them."""

    def __init__(self, file: pa.ipc.RecordBatchFileWriter) -> None:
        self.edges = [0]
        self.largest_token: int | None = None
        self.examples = 0
        self.digest = xxhash.xxh3_128()
        self._file = file
        self._pending = [_NO_DOCUMENTS]
        self._pending_characters = 0

    def add(self, documents: pa.RecordBatch) -> None:
        """Adds documents to the current batch, and writes each batch that they fill."""
        lengths = compute.utf8_length(documents["text"]).to_numpy()
        while len(documents):
            running_totals = self._pending_characters + np.cumsum(lengths)
            # A batch ends with the document that makes it full.
            count = min(int(np.searchsorted(running_totals, _BATCH_CHARACTERS)) + 1, len(documents))
            self._pending.append(documents[:count])
            self._pending_characters = running_totals[count - 1]
            if self._pending_characters >= _BATCH_CHARACTERS:
                self.flush()
            documents = documents[count:]
            lengths = lengths[count:]

    def flush(self) -> None:
        """Writes the current batch, even if it is empty, and adds it to the edges, the digest and the counts."""
        batch = pa.concat_batches(self._pending)
        self._pending = [_NO_DOCUMENTS]
        self._pending_characters = 0
        self._file.write_batch(batch)
        self.edges.append(self.edges[-1] + len(batch))

        # Arrow has already encoded the texts, so hashing its buffers costs next to nothing.
        kinds = batch["kind"].to_numpy().tobytes()
        _, offset_buffer, text_buffer = batch["text"].buffers()
        offsets = np.frombuffer(offset_buffer, np.int64, len(batch) + 1)
        self.digest.update(offsets.tobytes() + kinds)
        self.digest.update(memoryview(text_buffer)[: offsets[-1]])

        self.examples += sum(kinds.count(_KINDS[example_type]) for example_type in get_args(Example))
        if _KINDS[Tokens] in kinds or _KINDS[LabelledTokens] in kinds:
            for document in _documents_in(batch):
                if isinstance(document, Tokens):
                    self.largest_token = max(self.largest_token or 0, *document.ids)


def _documents_in(batch: pa.RecordBatch) -> list[str]:
    """Returns the documents of a batch, each with the type that it was staged with."""
    return [DOCUMENT_TYPES[row["kind"]](row["text"]) for row in batch.to_pylist()]
