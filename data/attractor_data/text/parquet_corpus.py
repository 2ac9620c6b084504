"""Parquet read where it lies, on disk or on the Hub, one row group at a time."""

from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import IO, Any

import numpy as np
import pyarrow as pa
from pyarrow import parquet

from ..files.cache import files_digest, key_of
from ..files.columns import ChooseColumns
from ..files.hub import retrying
from ..files.remote import RemoteFile, address_and_size, content_id
from .cell_values import clean
from .random_access import Corpus

_MAX_BLOCK_BYTES = 2**23  # training holds one block for each row of the batch
_KEPT_FOOTERS = 256


class NotPlainText(ValueError):
    """The rows are more than a text each, and have to be staged."""


def parquet_column(file: parquet.ParquetFile, name: str, choose: ChooseColumns) -> str:
    (found,) = choose(name, file.schema_arrow.names)
    kind = file.schema_arrow.field(found).type
    texts = (pa.string(), pa.large_string(), pa.string_view())
    if (kind.value_type if pa.types.is_dictionary(kind) else kind) not in texts:
        error = NotPlainText if pa.types.is_nested(kind) else ValueError
        raise error(f"{name}: column {found!r} holds {kind}, not text. Name the right one with --text_column.")
    return found


class ParquetCorpus(Corpus):
    """It can be pickled, so that one process opens it for all."""

    def __init__(self, name: str, files: list[str], choose: ChooseColumns) -> None:
        self.name, self._choose, self._paths = name, choose, files
        self._remote = {f: retrying(partial(address_and_size, f), f) for f in files if f.startswith("hf://")}
        self._footers: dict[str, tuple[parquet.FileMetaData, str]] = {}
        with ThreadPoolExecutor(8) as pool:
            layouts = list(pool.map(self._row_groups, files))
        self._groups = [
            (file, index) for file, layout in zip(files, layouts, strict=True) for index in range(len(layout))
        ]
        rows, sizes = np.array([group for layout in layouts for group in layout], dtype=np.int64).reshape(-1, 2).T
        self.column_names = self._footer(files[0])[0].schema.to_arrow_schema().names
        self._group_edges = np.append(0, rows.cumsum())
        self.largest_row_group_bytes = int(sizes.max(initial=0))
        parts = sizes // _MAX_BLOCK_BYTES + 1
        cuts = [first + np.arange(p) * n // p for first, n, p in zip(self._group_edges, rows, parts, strict=False)]
        self.edges = np.unique(np.concatenate([*cuts, self._group_edges]))

    def digest(self) -> str:
        if self._remote:
            return f"hub:{key_of([retrying(partial(content_id, file), file) for file in self._paths])}"
        return f"parquet:{files_digest(self._paths)}"

    def _open(self, file: str) -> RemoteFile | IO[Any]:
        return RemoteFile(*self._remote[file]) if file in self._remote else open(file, "rb")

    def _footer(self, file: str) -> tuple[parquet.FileMetaData, str]:
        def read() -> tuple[parquet.FileMetaData, str]:
            with self._open(file) as handle:
                opened = parquet.ParquetFile(handle)
                return opened.metadata, parquet_column(opened, file, self._choose)

        try:
            footer = self._footers.get(file) or retrying(read, file)
        except pa.ArrowException as error:
            raise ValueError(f"{file} is not a whole parquet file ({error}). Copy or download it again.") from error
        if len(self._footers) < _KEPT_FOOTERS:
            self._footers[file] = footer
        return footer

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
            # Unbuffered, parquet asks for exactly this column's bytes.
            with self._open(file) as handle:
                opened = parquet.ParquetFile(handle, metadata=footer, pre_buffer=False)
                return opened.read_row_group(index, [column], use_threads=False)

        texts = retrying(read, file).column(0).slice(start - self._group_edges[group], stop - start)
        return [clean(text) for text in texts.to_pylist()]
