"""Opens a source of text as a `Corpus`.

Parquet is read where it lies, so a Hub data set is streamed. Other formats cannot be entered
in the middle: they are checked once and staged in the `datasets` cache, on disk.
"""

import hashlib
import json
import pydoc_data.topics
from collections.abc import Iterator, Sequence
from contextlib import suppress
from functools import partial
from itertools import chain
from pathlib import Path
from typing import NamedTuple

import datasets

from ..files.folders import Listing, list_files
from ..files.hub import Once, alone, download, hub_files, is_hub_dataset
from ..files.lines import plain_suffix
from ..files.tables import BINARY_SUFFIXES, DATA_SUFFIXES
from . import version_1
from .blocks import Corpus, even_edges
from .documents import NotPlainText, read_documents
from .parquet_corpus import ParquetCorpus
from .plain import TEXT_DOCUMENT_CHARACTERS
from .staging import FileCorpus

READER_VERSION = 2  # raise it when the readers change what they yield
PYTHON_REFERENCE = "python-reference"
MAX_STAGED_DOWNLOAD_BYTES = 20 * 10**9

_MAX_LOCAL_ROW_GROUP_BYTES = 2**25  # larger ones would be decoded whole for every block, so they are staged


class StagedCorpus(Corpus):
    """The column "text" of a data set."""

    def __init__(self, name: str, rows: datasets.Dataset) -> None:
        self.name, self._texts, self.edges = name, rows.data, even_edges(len(rows))

    def read(self, start: int, stop: int) -> list[str]:
        return self._texts.fast_slice(start, stop - start)["text"].to_pylist()


def open_corpus(
    source: str,
    config: str | None = None,
    split: str = "train",
    column: str = "text",
    encoding: str | None = None,
    reader_version: int = READER_VERSION,
    once: Once = alone,
) -> Corpus:
    """`source` is a file, a folder, a glob, a Hub data set, or "python-reference" for the text that Python ships."""
    if reader_version > READER_VERSION:
        raise ValueError(f"This run reads its data by version {reader_version}. Upgrade modeling-attractor.")
    reader = _Reader(column, encoding, reader_version)
    if source != PYTHON_REFERENCE and is_hub_dataset(source):
        corpus = _open_hub(source, once(partial(hub_files, source, config, split)), reader, once)
    elif config is not None:
        raise ValueError(f"data_config applies to Hub data sets, and {source} is none. Leave it out.")
    elif source == PYTHON_REFERENCE:
        if split != "train" or encoding:
            raise ValueError(f"{source} has no splits and no encoding. Leave out data_split and encoding.")
        corpus = StagedCorpus(source, datasets.Dataset.from_dict({"text": _python_reference()}))
    else:
        files, skipped = reader.listing(source, split)
        corpus = _open_local(source, files, reader)
        corpus.files, corpus.skipped = list(map(str, files)), {str(file): why for file, why in skipped.items()}
    if not len(corpus):
        raise ValueError(f"{source} holds no text. Check the path and --text_column.")
    return corpus


class _Reader(NamedTuple):
    column: str
    encoding: str | None
    version: int

    def listing(self, source: str, split: str) -> Listing:
        if self.version == 1:
            return Listing(version_1.local_files(source), {})
        wanted = None if split == "train" else split
        return list_files(source, DATA_SUFFIXES, wanted, lambda file: next(self.documents(file), None))

    def documents(self, file: Path) -> Iterator[str]:
        if self.version == 1:
            return version_1.documents(file, self.column)
        return read_documents(file, self.column, self.encoding)

    def check_encoding_is_used(self, name: str, files: Sequence[str | Path]) -> None:
        if self.encoding and all(plain_suffix(Path(file)) in BINARY_SUFFIXES for file in files):
            raise ValueError(f"{name} is parquet or Arrow, which is always UTF-8. Leave out --encoding.")


def _python_reference() -> list[str]:
    """Topics quote one another at length. Each paragraph is kept once, or held-out text would not be held out."""
    topics = (text for _, text in sorted(pydoc_data.topics.topics.items()))
    documents = [""]
    for paragraph in dict.fromkeys(part.strip("\n") for topic in topics for part in topic.split("\n\n")):
        if len(documents[-1]) >= TEXT_DOCUMENT_CHARACTERS // 2:
            documents.append("")
        documents[-1] += paragraph + "\n\n"
    return documents


def _open_hub(name: str, files: list[str], reader: _Reader, once: Once) -> Corpus:
    reader.check_encoding_is_used(name, files)
    corpus: Corpus | None = None
    if all(file.endswith(".parquet") for file in files):
        with suppress(NotPlainText):
            corpus = once(partial(ParquetCorpus, name, files, reader.column))
    if corpus is None:
        corpus = _open_local(name, download(name, files, MAX_STAGED_DOWNLOAD_BYTES, once), reader)
    corpus.files = files
    return corpus


def _open_local(name: str, files: list[Path], reader: _Reader) -> Corpus:
    reader.check_encoding_is_used(name, files)
    if parquet_files := [str(file) for file in files if file.suffix.lower() == ".parquet"]:
        with suppress(NotPlainText):
            in_place = ParquetCorpus(name, parquet_files, reader.column)
            if len(parquet_files) == len(files) and in_place.largest_row_group_bytes <= _MAX_LOCAL_ROW_GROUP_BYTES:
                return in_place

    stamps = [(str(file.resolve()), file.stat().st_size, file.stat().st_mtime_ns) for file in files]
    fingerprint = hashlib.sha256(json.dumps([reader, stamps]).encode()).hexdigest()[:32]
    return FileCorpus(name, fingerprint, lambda: chain.from_iterable(map(reader.documents, files)))
