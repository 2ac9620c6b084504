"""Opens a source of documents as a `Corpus`, and chooses how its files are read.

A *document* is one text, one conversation or one run of token ids. A `Corpus` reads documents by their number, in
*blocks*: runs of neighbours that training shuffles together.

- Plain text in parquet is streamed from its files, whether they are on disk or on the Hub.
- Files of bare token ids are also read without being copied.
- Every other format can only be read from the start. So it is checked once and staged, which means that its documents
  are copied to a file in the cache of `datasets`. A Hub data set in such a format is downloaded first.
"""

from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from functools import partial
from itertools import chain
from pathlib import Path
from typing import NamedTuple

from ..files.encodings import is_named_by_user
from ..files.folders import list_files
from ..files.formats import BINARY_TABLE_SUFFIXES, DATA_SUFFIXES, TOKEN_FILE_SUFFIX, WORKBOOK_SUFFIXES, format_suffix
from ..files.hub import RunOnce, download_files, hub_files, is_hub_dataset, run_in_this_process
from ..files.reading_notes import ReadingNotes, log_notes
from ..files.splits import TRAIN, MissingSplit
from .chat_messages import holds_turns
from .column_detection import CONVERSATION_COLUMNS, TOKEN_COLUMN, ColumnOptions, detect_layout
from .documents import document_groups, is_table
from .parquet_corpus import NotPlainText, ParquetCorpus
from .python_reference import PYTHON_REFERENCE, PythonReferenceCorpus
from .random_access import Corpus
from .staging import StagedCorpus
from .token_files import TokenFiles

# A Hub data set that cannot be streamed is downloaded only up to this size.
_MAX_DOWNLOAD_BYTES = 20 * 10**9
# A row group is decoded in full for each of its blocks. So a local file with larger groups is quicker to stage.
_MAX_LOCAL_ROW_GROUP_BYTES = 2**25


class UnusedOption(ValueError):
    """A source has no use for an option, such as an encoding for parquet.

    It has a type of its own because, when several sources are mixed, another of them may need the option.

    Args:
        message: What to tell the user if no source needs the option.
        names: The arguments of `open_corpus` that the source has no use for.
    """

    def __init__(self, message: str, names: Sequence[str] = ()) -> None:
        super().__init__(message)
        self.names = names


class _ReadOptions(NamedTuple):
    """Holds the user's options that decide a file's documents. Changing them makes a new staged copy."""

    columns: ColumnOptions
    encoding: str | None


def open_corpus(
    source: str,
    config: str | None = None,
    split: str = "train",
    column: str = "text",
    encoding: str | None = None,
    once: RunOnce = run_in_this_process,
    input_column: str | None = None,
    label_column: str | None = None,
    end_token: int | None = None,
    ignore_columns: str | None = None,
) -> Corpus:
    """Opens the documents of a source as training reads them, and warns of anything that is left out.

    Args:
        source: A file, a folder, a glob, a Hub data set as "owner/name" or "owner/name@revision", or
            "python-reference" for the language reference that comes with Python.
        config: The configuration of a Hub data set, such as "sample-10BT".
        split: The split of a folder or a Hub data set.
        column: The column that holds the documents. The default also finds conversations, token ids, and questions
            with answers, by their usual column names.
        encoding: The encoding of text files, or None for UTF-8.
        once: Runs a function in one process of a job and returns its result in all, so that only one asks the Hub.
        input_column: The column of questions, if it has an unusual name.
        label_column: The column of answers, if it has an unusual name.
        end_token: The id that ends a text. Files of bare token ids are cut into documents after it.
        ignore_columns: The columns to leave out, with commas between them, or "*" for all that play no part in a
            document. Without this, a row is refused if a column that is not read seems to hold some of its content.

    Returns:
        The corpus. Iterate over it for the documents in order, or call its `read` for any of them.

    Raises:
        FileNotFoundError: The source does not exist.
        MissingSplit: The source has no such split. This is a kind of ValueError.
        ValueError: The source holds no text, a file cannot be read, or an option does not apply to the source.
        ConnectionError: The Hub cannot be reached.

    Example:
        >>> corpus = open_corpus("HuggingFaceFW/fineweb-edu", "sample-10BT")
        >>> first_document = next(iter(corpus))
    """
    options = _ReadOptions(ColumnOptions(column, input_column, label_column, ignore_columns), encoding)
    if options.columns.names_text_column and options.columns.names_question_or_answer:
        raise ValueError(
            "text_column names a column of whole documents, while input_column and label_column name questions and "
            "answers. Drop one or the other."
        )

    if source != PYTHON_REFERENCE and is_hub_dataset(source):
        corpus = _open_hub_dataset(source, config, split, options, once)
    elif config is not None:
        raise UnusedOption(f"data_config applies to Hub data sets, and {source} is none. Leave it out.", ["config"])
    elif source == PYTHON_REFERENCE:
        corpus = _open_python_reference(split, options)
    else:
        corpus = _open_local_source(source, split, options, end_token)

    log_notes(corpus.notes)
    if len(corpus) == 0:
        raise ValueError(f"{source} holds no text. Check the path and --text_column.")
    return corpus


def _open_hub_dataset(source: str, config: str | None, split: str, options: _ReadOptions, once: RunOnce) -> Corpus:
    """Streams a Hub data set if it is plain text in parquet, and otherwise downloads it."""
    files = once(partial(hub_files, source, config, split))
    _check_encoding_applies(source, files, options.encoding)
    corpus: Corpus | None = None
    if all(file.endswith(".parquet") for file in files):
        with suppress(NotPlainText):
            corpus = once(partial(_stream_parquet, source, files, options.columns))
    if corpus is None:
        local_files = download_files(source, files, _MAX_DOWNLOAD_BYTES, once)
        corpus = _open_local_files(source, local_files, options)
    corpus.files = files
    return corpus


def _open_python_reference(split: str, options: _ReadOptions) -> Corpus:
    """Opens Python's language reference, to which none of the options apply."""
    if split != TRAIN or is_named_by_user(options.encoding):
        raise MissingSplit(f"{PYTHON_REFERENCE} has no splits and no encoding. Leave out data_split and encoding.")
    _check_columns_apply(PYTHON_REFERENCE, [], options)
    return PythonReferenceCorpus()


def _open_local_source(source: str, split: str, options: _ReadOptions, end_token: int | None) -> Corpus:
    """Opens a file, a folder or a glob, and records which files are read and which are skipped."""
    listing = list_files(
        source,
        DATA_SUFFIXES,
        split=None if split == TRAIN else split,
        check_columns=partial(_read_first_document, options),
        fallback_suffixes=[TOKEN_FILE_SUFFIX],
    )
    corpus = _open_local_files(source, listing.files, options, end_token)
    corpus.files = [str(file) for file in listing.files]
    corpus.skipped = {str(file): reason for file, reason in listing.skipped.items()}
    return corpus


def _open_local_files(name: str, files: list[Path], options: _ReadOptions, end_token: int | None = None) -> Corpus:
    """Reads the files directly if their format allows it, and otherwise stages them."""
    _check_encoding_applies(name, files, options.encoding)
    _check_columns_apply(name, files, options)
    if format_suffix(files[0]) == TOKEN_FILE_SUFFIX:  # A listing never mixes token files with other formats.
        return TokenFiles(name, files, end_token)

    parquet_files = [str(file) for file in files if file.suffix.lower() == ".parquet"]
    if parquet_files:
        # Even beside other formats, this finds a damaged file or a wrong column before the slow staging begins.
        with suppress(NotPlainText):
            corpus = _stream_parquet(name, parquet_files, options.columns)
            if len(parquet_files) == len(files) and corpus.largest_row_group_bytes <= _MAX_LOCAL_ROW_GROUP_BYTES:
                return corpus
    return StagedCorpus(name, files, options, partial(_read_all_documents, files, options))


def _stream_parquet(name: str, files: list[str], columns: ColumnOptions) -> ParquetCorpus:
    """Opens parquet files for streaming, or raises `NotPlainText` if their rows are not one text each."""
    corpus = ParquetCorpus(name, files, partial(_choose_text_column, columns))
    # A column that the user has named may hold conversations that are printed as strings.
    if columns.names_text_column and holds_turns(next(iter(corpus), None)):
        raise NotPlainText(name)
    return corpus


def _choose_text_column(columns: ColumnOptions, place: str, names: list[str]) -> list[str]:
    """Returns the one column of plain text, or raises `NotPlainText` for questions, token ids or conversations."""
    layout = detect_layout(columns, place, names)
    if not layout.document_column or layout.document_column in (TOKEN_COLUMN, *CONVERSATION_COLUMNS):
        raise NotPlainText(place)
    return [layout.columns["document"]]


def _read_all_documents(files: list[Path], options: _ReadOptions, notes: ReadingNotes) -> Iterator[Iterable[str]]:
    """Reads the documents of one file after another, in groups of neighbours.

    A group is a batch of a table's rows, or a whole text file. `notes` collects warnings about what is left out.
    """
    for file in files:
        yield from document_groups(file, options.columns, options.encoding, notes)


def _read_first_document(options: _ReadOptions, file: Path) -> None:
    """Reads the start of a file, which raises `MissingColumn` if the file is metadata and not data.

    Listing a folder calls this to decide which files to skip. Files of token ids have no columns to check.
    """
    if format_suffix(file) != TOKEN_FILE_SUFFIX:
        next(chain.from_iterable(_read_all_documents([file], options, ReadingNotes())), None)


def _check_encoding_applies(name: str, files: Sequence[str | Path], encoding: str | None) -> None:
    """Raises if the user has named an encoding that none of the files would use."""
    suffixes = {format_suffix(Path(file)) for file in files}
    if is_named_by_user(encoding) and suffixes <= {*BINARY_TABLE_SUFFIXES, *WORKBOOK_SUFFIXES, TOKEN_FILE_SUFFIX}:
        content = "token ids" if TOKEN_FILE_SUFFIX in suffixes else "parquet, Arrow or Excel, which is always UTF-8"
        raise UnusedOption(f"{name} is {content}. Leave out --encoding.", ["encoding"])


def _check_columns_apply(name: str, files: list[Path], options: _ReadOptions) -> None:
    """Raises if the user has named the columns of questions and answers, and none of the files is a table."""
    columns = options.columns
    if columns.names_question_or_answer and not any(is_table(file, columns, options.encoding) for file in files):
        raise UnusedOption(
            f"{name} is no table with these columns. Leave out --input_column and --label_column.",
            ["input_column", "label_column"],
        )
