"""Streams a column of text from parquet files, on disk or on the Hub, without copying them.

A parquet file stores its rows in row groups, and its footer says where each group is. Opening the corpus reads only the
footers.

A *block* is a run of neighbouring rows that training reads and shuffles together. Here it is a row group, or an equal
part of a large one, so reading a block fetches one column of one row group.
"""

from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import IO, Any, NamedTuple

import datasets
import numpy as np
import pyarrow as pa
from huggingface_hub import HfFileSystem
from pyarrow import parquet

from ..files.cache import files_digest, hash_values
from ..files.columns import ChooseColumns
from ..files.hub import with_retries
from ..files.remote import RemoteFile
from .cell_values import clean_text
from .random_access import Corpus, index_containing

# Training holds one block in memory for each row of its batch, so a larger row group is divided into several blocks.
_MAX_BLOCK_BYTES = 2**23
# The footers of this many files stay in memory. Any other is read again whenever a block of its file is.
_MAX_CACHED_FOOTERS = 256
_FOOTER_THREADS = 8
_STRING_TYPES = (pa.string(), pa.large_string(), pa.string_view())


class NotPlainText(ValueError):
    """The rows hold more than one text each, such as conversations, so they cannot be streamed.

    The caller then *stages* them, which means that it converts them once and keeps the documents in a cache file.
    """


class _Footer(NamedTuple):
    """Holds a file's metadata, and the name of its column of text."""

    metadata: parquet.FileMetaData
    text_column: str


class _RowGroup(NamedTuple):
    """Describes a row group: its file, its position in that file, its number of rows and its uncompressed size."""

    file: str
    position: int
    row_count: int
    byte_count: int


class ParquetCorpus(Corpus):
    """Reads each row of some parquet files as one document. It can be pickled, so one process can open it for all.

    Args:
        name: The source as the user named it.
        files: Local paths, or "hf://" paths of files on the Hub.
        choose: Takes a file's path and its column names, and returns a list of the one column of text.

    Attributes:
        edges: The number of the first row of each block, followed by the total, with shape (blocks + 1,). Block `i` is
            `read(edges[i], edges[i + 1])`.
        largest_row_group_bytes: The uncompressed size of the largest row group.

    Raises:
        NotPlainText: The column holds lists or objects.
        ValueError: A file is damaged, or has no column of text.
    """

    def __init__(self, name: str, files: list[str], choose: ChooseColumns) -> None:
        self.name = name
        self._paths = files
        self._choose = choose
        self._footers: dict[str, _Footer] = {}
        # The file system is pickled with its listing of the files, so the other processes need not ask the Hub for it.
        self._hub = HfFileSystem(endpoint=datasets.config.HF_ENDPOINT) if files[0].startswith("hf://") else None

        self._row_groups: list[_RowGroup] = []
        with ThreadPoolExecutor(_FOOTER_THREADS) as pool:
            for row_groups in pool.map(self._list_row_groups, files):
                self._row_groups += row_groups
        self._row_group_edges = np.cumsum([0, *(group.row_count for group in self._row_groups)], dtype=np.int64)
        self.edges = self._block_edges()
        self.largest_row_group_bytes = max((group.byte_count for group in self._row_groups), default=0)

    def read(self, start: int, stop: int) -> list[str]:
        """Reads neighbouring rows, which must all lie in one block.

        Args:
            start: The number of the first row.
            stop: The number after that of the last row.

        Returns:
            The cleaned text of each row, or "" for an empty row.

        Raises:
            ConnectionError: The Hub could not be reached, even after retries.
        """
        group_index = index_containing(self._row_group_edges, start)
        group = self._row_groups[group_index]
        footer = self._footer(group.file)
        table = with_retries(partial(self._read_row_group, group, footer), group.file)
        texts = table.column(0).slice(start - self._row_group_edges[group_index], stop - start)
        return [clean_text(text) for text in texts.to_pylist()]

    def digest(self) -> str:
        """Returns a hash of the files' bytes, by which a run checks that it resumes on the same data.

        For files on the Hub it combines the Hub's own hashes, so nothing is downloaded.
        """
        if self._hub is not None:
            digests = [with_retries(partial(self._hub.info, file), file)["blob_id"] for file in self._paths]
            return f"hub:{hash_values(digests)}"
        return f"parquet:{files_digest(self._paths)}"

    def _block_edges(self) -> np.ndarray:
        """Divides each row group evenly into blocks that are small enough to hold in memory."""
        edges = [self._row_group_edges]
        for group, first_row in zip(self._row_groups, self._row_group_edges[:-1], strict=True):
            block_count = group.byte_count // _MAX_BLOCK_BYTES + 1
            edges.append(first_row + np.arange(block_count) * group.row_count // block_count)
        return np.unique(np.concatenate(edges))

    def _list_row_groups(self, file: str) -> list[_RowGroup]:
        """Lists the row groups that a file's footer describes."""
        metadata = self._footer(file).metadata
        row_groups = []
        for position in range(metadata.num_row_groups):
            group = metadata.row_group(position)
            row_groups.append(_RowGroup(file, position, group.num_rows, group.total_byte_size))
        return row_groups

    def _footer(self, file: str) -> _Footer:
        """Returns a file's footer. Only the first few hundred are kept in memory, and the others are read again."""
        if file in self._footers:
            return self._footers[file]
        try:
            footer = with_retries(partial(self._read_footer, file), file)
        except pa.ArrowException as error:
            raise ValueError(f"{file} is not a whole parquet file ({error}). Copy or download it again.") from error
        if len(self._footers) < _MAX_CACHED_FOOTERS:
            self._footers[file] = footer
        return footer

    def _read_footer(self, file: str) -> _Footer:
        """Reads a file's footer, and checks that the chosen column holds text."""
        with self._open(file) as handle:
            parquet_file = parquet.ParquetFile(handle)
            schema = parquet_file.schema_arrow
            (column,) = self._choose(file, schema.names)
            _check_holds_text(file, column, schema.field(column).type)
            return _Footer(parquet_file.metadata, column)

    def _read_row_group(self, group: _RowGroup, footer: _Footer) -> pa.Table:
        """Reads the column of text of one row group."""
        with self._open(group.file) as handle:
            # Without buffering, parquet asks for exactly the bytes of this column.
            parquet_file = parquet.ParquetFile(handle, metadata=footer.metadata, pre_buffer=False)
            return parquet_file.read_row_group(group.position, [footer.text_column], use_threads=False)

    def _open(self, file: str) -> RemoteFile | IO[Any]:
        """Opens a local or remote file for reading."""
        if self._hub is not None:
            return RemoteFile(self._hub, file)
        return open(file, "rb")


def _check_holds_text(file: str, column: str, column_type: pa.DataType) -> None:
    """Raises `NotPlainText` for a column of lists or objects, and a ValueError for any other that is not text."""
    value_type = column_type.value_type if pa.types.is_dictionary(column_type) else column_type
    if value_type in _STRING_TYPES:
        return
    message = f"{file}: column {column!r} holds {column_type}, not text. Name the right one with --text_column."
    if pa.types.is_nested(column_type):
        raise NotPlainText(message)
    raise ValueError(message)
