"""Opens a source of text as a `Corpus`.

Parquet text and token files are read where they lie, so a Hub data set is streamed. Other formats cannot be entered in
the middle: they are checked once and staged in the `datasets` cache, on disk.
"""

import pydoc_data.topics
from collections.abc import Iterator, Sequence
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import NamedTuple

import datasets

from ..files.folders import Listing, list_files
from ..files.hub import Once, alone, download, hub_files, is_hub_dataset
from ..files.lines import plain_suffix
from ..files.splits import MissingSplit
from ..files.tables import BINARY_SUFFIXES, DATA_SUFFIXES, TABLE_SUFFIXES, TOKEN_SUFFIX
from .chat_messages import holds_turns
from .column_detection import TOKEN_COLUMN, TURN_COLUMNS, Columns, form_of
from .documents import file_documents
from .parquet_corpus import NotPlainText, ParquetCorpus
from .plain_text import TEXT_DOCUMENT_CHARACTERS
from .random_access import Corpus, even_edges
from .row_documents import Notes, warn_of
from .staging import FileCorpus
from .token_files import TokenFiles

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
    once: Once = alone,
    input_column: str | None = None,
    label_column: str | None = None,
    end_token: int | None = None,
) -> Corpus:
    """`source` is a file, a folder, a glob, a Hub data set, or "python-reference" for the text that Python ships.

    `input_column` and `label_column` name questions and their answers. Files of token ids are cut after `end_token`.
    """
    if column != "text" and (input_column or label_column):
        raise ValueError("text_column names whole documents, and input_column and label_column pairs. Drop one.")
    reader = _Reader(Columns(column, input_column, label_column), encoding)
    if source != PYTHON_REFERENCE and is_hub_dataset(source):
        corpus = _open_hub(source, once(partial(hub_files, source, config, split)), reader, once)
    elif config is not None:
        raise ValueError(f"data_config applies to Hub data sets, and {source} is none. Leave it out.")
    elif source == PYTHON_REFERENCE:
        if split != "train" or encoding:
            raise MissingSplit(f"{source} has no splits and no encoding. Leave out data_split and encoding.")
        reader.check_options_are_used(source, [])
        corpus = StagedCorpus(source, datasets.Dataset.from_dict({"text": _python_reference()}))
    else:
        files, skipped = reader.listing(source, split)
        corpus = _open_local(source, files, reader, end_token)
        corpus.files, corpus.skipped = list(map(str, files)), {str(file): why for file, why in skipped.items()}
    warn_of(corpus.notes)
    if not len(corpus):
        raise ValueError(f"{source} holds no text. Check the path and --text_column.")
    return corpus


class _Reader(NamedTuple):
    columns: Columns
    encoding: str | None

    def listing(self, source: str, split: str) -> Listing:
        def look_inside(file: Path) -> object:
            return plain_suffix(file) == TOKEN_SUFFIX or next(self.documents(file, Notes()), None)

        wanted, last_resort = None if split == "train" else split, [TOKEN_SUFFIX]
        return list_files(source, DATA_SUFFIXES, wanted, look_inside, last_resort=last_resort)

    def documents(self, file: Path, notes: Notes) -> Iterator[str]:
        return file_documents(file, self.columns, self.encoding, notes)

    def text_column(self, place: str, names: list[str]) -> list[str]:
        if (form := form_of(self.columns, place, names)).whole in ("", TOKEN_COLUMN, *TURN_COLUMNS):
            raise NotPlainText(place)
        return [form.parts["whole"]]

    def in_place(self, name: str, files: list[str]) -> ParquetCorpus:
        corpus = ParquetCorpus(name, files, self.text_column)
        if self.columns.text != "text" and holds_turns(next(iter(corpus), None)):
            raise NotPlainText(name)
        (notes := Notes()).unused(name, form_of(self.columns, name, corpus.column_names).unused, is_text=True)
        corpus.notes = notes.lines()
        return corpus

    def check_options_are_used(self, name: str, files: Sequence[str | Path]) -> None:
        suffixes = {plain_suffix(Path(file)) for file in files}
        if self.encoding and suffixes <= {*BINARY_SUFFIXES, TOKEN_SUFFIX}:
            kind = "token ids" if TOKEN_SUFFIX in suffixes else "parquet or Arrow, which is always UTF-8"
            raise ValueError(f"{name} is {kind}. Leave out --encoding.")
        if (self.columns.input or self.columns.label) and suffixes.isdisjoint(TABLE_SUFFIXES):
            raise ValueError(f"{name} is no table, and has no columns. Leave out --input_column and --label_column.")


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
    reader.check_options_are_used(name, files)
    corpus: Corpus | None = None
    if all(file.endswith(".parquet") for file in files):
        with suppress(NotPlainText):
            corpus = once(partial(reader.in_place, name, files))
    if corpus is None:
        corpus = _open_local(name, download(name, files, MAX_STAGED_DOWNLOAD_BYTES, once), reader)
    corpus.files = files
    return corpus


def _open_local(name: str, files: list[Path], reader: _Reader, end_token: int | None = None) -> Corpus:
    reader.check_options_are_used(name, files)
    if plain_suffix(files[0]) == TOKEN_SUFFIX:
        return TokenFiles(name, files, end_token)
    if parquet_files := [str(file) for file in files if file.suffix.lower() == ".parquet"]:
        with suppress(NotPlainText):
            in_place = reader.in_place(name, parquet_files)
            if len(parquet_files) == len(files) and in_place.largest_row_group_bytes <= _MAX_LOCAL_ROW_GROUP_BYTES:
                return in_place

    return FileCorpus(
        name, files, reader, lambda notes: (each for file in files for each in reader.documents(file, notes))
    )
