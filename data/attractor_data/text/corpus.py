"""Random access to a corpus of any size, in blocks of neighbouring documents.

Parquet is read where it lies, one row group at a time, so a Hub data set is streamed. Other formats cannot be entered
in the middle: they are checked once and staged in the `datasets` cache, on disk.
"""

import hashlib
import json
import pydoc_data.topics
from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from functools import lru_cache
from pathlib import Path
from types import MappingProxyType
from typing import Any, NamedTuple

import datasets
import fsspec
import numpy as np
import pyarrow as pa
from datasets.exceptions import DatasetGenerationError
from huggingface_hub import HfFileSystem
from pyarrow import compute, parquet

from ..files.folders import Listing, list_files
from ..files.hub import download, hub_files, is_hub_dataset, retrying
from ..files.lines import plain_suffix
from ..files.tables import BINARY_SUFFIXES, DATA_SUFFIXES
from . import version_1
from .documents import NotPlainText, clean, parquet_column, read_documents
from .kinds import KINDS, Chat, Tokens
from .plain import TEXT_DOCUMENT_CHARACTERS

READER_VERSION = 2  # raise it when the readers change what they yield
PYTHON_REFERENCE = "python-reference"
MAX_STAGED_DOWNLOAD_BYTES = 20 * 10**9

_MAX_BLOCKS = 2**18  # keeps the shuffled order of a staged corpus at a few megabytes
_MAX_BLOCK_BYTES = 2**23  # training holds one block for each row of the batch
_MAX_LOCAL_ROW_GROUP_BYTES = 2**25  # larger ones would be decoded whole for every block, so they are staged
_STAGED_AT_ONCE = 256  # documents


class Corpus(ABC):
    """Documents numbered from 0. `edges` are the numbers at which its blocks start, and then the total."""

    name: str
    edges: np.ndarray
    files: Sequence[str] = ()
    skipped: Mapping[str, str] = MappingProxyType({})  # other files of the source, with the reason
    has_chats = False
    largest_token: int | None = None  # if it holds token ids

    def __len__(self) -> int:
        return int(self.edges[-1])

    def __iter__(self) -> Iterator[str]:
        for start, stop in zip(self.edges[:-1], self.edges[1:], strict=True):
            yield from filter(None, self.read(int(start), int(stop)))

    @abstractmethod
    def read(self, start: int, stop: int) -> list[str]:
        """Documents that lie in one block, cleaned. An empty row of a parquet file is an empty string."""

    def finer_edges(self, blocks: int) -> np.ndarray:
        """`edges`, subdivided to give at least this many blocks if there are as many documents."""
        if blocks < len(self.edges):
            return self.edges
        return np.union1d(self.edges, np.arange(blocks) * len(self) // blocks)


class StagedCorpus(Corpus):
    def __init__(self, name: str, rows: datasets.Dataset) -> None:
        self.name, self._texts = name, rows.data
        self.edges = np.append(np.arange(0, len(rows), -(-len(rows) // _MAX_BLOCKS)), len(rows))
        if "kind" in rows.column_names:
            self.has_chats = compute.any(compute.equal(self._texts["kind"], KINDS.index(Chat))).as_py()
            self.largest_token = compute.max(self._texts["largest_token"]).as_py()

    def read(self, start: int, stop: int) -> list[str]:
        rows = self._texts.fast_slice(start, stop - start).to_pylist()
        return [KINDS[row.get("kind", 0)](row["text"]) for row in rows]


class ParquetCorpus(Corpus):
    def __init__(self, name: str, files: list[str], column: str) -> None:
        self.name, self._column = name, column
        self._footer = lru_cache(maxsize=256)(self._read_footer)
        with ThreadPoolExecutor(8) as pool:
            layouts = list(pool.map(self._row_groups, files))
        self._groups = [
            (file, index) for file, layout in zip(files, layouts, strict=True) for index in range(len(layout))
        ]
        rows, sizes = np.array([group for layout in layouts for group in layout], dtype=np.int64).reshape(-1, 2).T
        self._group_edges = np.append(0, rows.cumsum())
        self.largest_row_group_bytes = int(sizes.max(initial=0))
        parts = sizes // _MAX_BLOCK_BYTES + 1
        cuts = [first + np.arange(p) * n // p for first, n, p in zip(self._group_edges, rows, parts, strict=False)]
        self.edges = np.unique(np.concatenate([*cuts, self._group_edges]))

    def _open(self, file: str) -> fsspec.core.OpenFile:
        # Parquet asks for exactly the bytes it needs; reading ahead would download the other columns too.
        return HfFileSystem().open(file, cache_type="none") if file.startswith("hf://") else open(file, "rb")

    def _read_footer(self, file: str) -> tuple[parquet.FileMetaData, str]:
        def read() -> tuple[parquet.FileMetaData, str]:
            with self._open(file) as handle:
                opened = parquet.ParquetFile(handle)
                return opened.metadata, parquet_column(opened, file, self._column)

        try:
            return retrying(read, file)
        except pa.ArrowException as error:
            raise ValueError(f"{file} is not a whole parquet file ({error}). Copy or download it again.") from error

    def _row_groups(self, file: str) -> list[tuple[int, int]]:
        footer, _ = self._footer(file)
        return [
            (group.num_rows, group.total_byte_size) for group in map(footer.row_group, range(footer.num_row_groups))
        ]

    def read(self, start: int, stop: int) -> list[str]:
        group = int(np.searchsorted(self._group_edges, start, side="right")) - 1
        file, index = self._groups[group]
        footer, column = self._footer(file)

        def read() -> pa.Table:
            with self._open(file) as handle:
                opened = parquet.ParquetFile(handle, metadata=footer, pre_buffer=False)
                return opened.read_row_group(index, [column], use_threads=False)

        texts = retrying(read, file).column(0).slice(start - self._group_edges[group], stop - start)
        return [clean(text) for text in texts.to_pylist()]


def open_corpus(
    source: str,
    config: str | None = None,
    split: str = "train",
    column: str = "text",
    encoding: str | None = None,
    reader_version: int = READER_VERSION,
) -> Corpus:
    """`source` is a file, a folder, a glob, a Hub data set, or "python-reference" for the text that Python ships."""
    if reader_version > READER_VERSION:
        raise ValueError(f"This run reads its data by version {reader_version}. Upgrade modeling-attractor.")
    reader = _Reader(column, encoding, reader_version)
    if source != PYTHON_REFERENCE and is_hub_dataset(source):
        corpus = _open_hub(source, hub_files(source, config, split), reader)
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
        raise _no_text(source)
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


def _no_text(source: str) -> ValueError:
    return ValueError(f"{source} holds no text. Check the path and --text_column.")


def _python_reference() -> list[str]:
    """Topics quote one another at length. Each paragraph is kept once, or held-out text would not be held out."""
    topics = (text for _, text in sorted(pydoc_data.topics.topics.items()))
    documents = [""]
    for paragraph in dict.fromkeys(part.strip("\n") for topic in topics for part in topic.split("\n\n")):
        if len(documents[-1]) >= TEXT_DOCUMENT_CHARACTERS // 2:
            documents.append("")
        documents[-1] += paragraph + "\n\n"
    return documents


def _open_hub(name: str, files: list[str], reader: _Reader) -> Corpus:
    reader.check_encoding_is_used(name, files)
    corpus: Corpus | None = None
    if all(file.endswith(".parquet") for file in files):
        with suppress(NotPlainText):
            corpus = ParquetCorpus(name, files, reader.column)
    if corpus is None:
        corpus = _open_local(name, download(name, files, MAX_STAGED_DOWNLOAD_BYTES), reader)
    corpus.files = files
    return corpus


def _open_local(name: str, files: list[Path], reader: _Reader) -> Corpus:
    reader.check_encoding_is_used(name, files)
    if parquet_files := [str(file) for file in files if file.suffix.lower() == ".parquet"]:
        with suppress(NotPlainText):
            in_place = ParquetCorpus(name, parquet_files, reader.column)
            if len(parquet_files) == len(files) and in_place.largest_row_group_bytes <= _MAX_LOCAL_ROW_GROUP_BYTES:
                return in_place

    def rows() -> Iterator[dict[str, Any]]:
        empty = True
        for file in files:
            for text in reader.documents(file):
                empty, largest = False, max(text.ids) if isinstance(text, Tokens) else None
                yield {"text": str(text), "kind": KINDS.index(type(text)), "largest_token": largest}
        if empty:
            raise _no_text(name)

    stamps = [(str(file.resolve()), file.stat().st_size, file.stat().st_mtime_ns) for file in files]
    fingerprint = hashlib.sha256(json.dumps([reader, stamps]).encode()).hexdigest()[:32]
    kinds = {"text": "large_string", "kind": "int8", "largest_token": "int32"}
    features = datasets.Features({column: datasets.Value(kind) for column, kind in kinds.items()})
    try:
        staged = datasets.Dataset.from_generator(
            rows, features, fingerprint=fingerprint, writer_batch_size=_STAGED_AT_ONCE
        )
    except DatasetGenerationError as error:
        raise error.__cause__ or error from None
    return StagedCorpus(name, staged)
