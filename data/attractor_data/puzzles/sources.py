"""Reads the puzzles of a file, a folder or a Hub data set, whatever their format.

`find_puzzles` resolves a source to a `PuzzleFile`, which picks the reader for its format. `open_records` and
`read_puzzles` are shortcuts that do both steps.

A *source* is what the user names: the file, the folder or the data set. A *record* is the text of one puzzle with its
place in the file, before it has been checked and parsed into tensors.
"""

import re
from collections.abc import Iterator
from contextlib import suppress
from functools import partial
from itertools import chain, islice
from pathlib import Path
from typing import Any, NamedTuple

from huggingface_hub import hf_hub_download
from huggingface_hub.errors import HfHubHTTPError, RemoteEntryNotFoundError

from ..files.encodings import ONLY_ASCII_MATTERS, is_named_by_user
from ..files.folders import list_files
from ..files.formats import BINARY_TABLE_SUFFIXES, DATA_SUFFIXES, JSON_SUFFIXES, WORKBOOK_SUFFIXES, format_suffix
from ..files.hub import FIRST_CONTACT_RETRIES, is_hub_dataset, with_retries
from ..files.hub_names import split_revision
from ..files.json_files import json_values
from ..files.lines import line_pieces, numbered_lines, text_chunks
from ..files.splits import TEST, TRAIN, MissingSplit
from ..files.tables import table_rows
from .record import Puzzle, Record
from .structured_files import array_records, value_records
from .text_files import require_a_record, text_records

_PUZZLE_SUFFIXES = (*DATA_SUFFIXES, ".sdk", ".npy")
_BINARY_SUFFIXES = (*BINARY_TABLE_SUFFIXES, *WORKBOOK_SUFFIXES, ".npy")
# This many lines are looked at to guess whether a file is JSON, and which kind of puzzle it holds.
_PREVIEW_LINES = 40
# JSON can come under any name, as on standard input. It is recognized by a first object, as in `{"` or `[ {"`.
_JSON_OBJECT_START = re.compile(r"[\s\[]*\{")
_TYPICAL_MAZE_MARKS = "#█SG"


class PuzzleFile(NamedTuple):
    """Stands for a local file of puzzles, or for the files of one split of a folder.

    Attributes:
        path: The file or the folder.
        name: What to call it in messages.
        revision: The commit that the file was downloaded at, if it comes from a Hub data set.
        encoding: The encoding of text files, or None for UTF-8.
        files: The files to read, if `path` is a folder.
    """

    path: Path
    name: str
    revision: str | None = None
    encoding: str | None = None
    files: tuple[Path, ...] = ()

    def records(self, puzzle: str) -> Iterator[Record]:
        """Finds the puzzles one by one, without parsing them.

        Args:
            puzzle: "sudoku" or "maze".

        Returns:
            An iterator over the records, of which there is at least one.

        Raises:
            FileNotFoundError: The file does not exist.
            ValueError: The file has no such puzzle, or cannot be read. This may be raised during iteration.
        """
        if self.files:
            members = [PuzzleFile(file, str(file), encoding=self.encoding) for file in self.files]
            return chain.from_iterable(member.records(puzzle) for member in members)

        suffix = format_suffix(self.path)
        if suffix in _BINARY_SUFFIXES and is_named_by_user(self.encoding):
            raise ValueError(f"{self.name} is no text file. Leave out --encoding.")
        if suffix == ".npy":
            return array_records(self.path, puzzle)

        values: Iterator[tuple[str, Any]]
        if suffix in _BINARY_SUFFIXES:
            values = table_rows(self.path, _choose_all_columns)
        elif suffix in JSON_SUFFIXES or _JSON_OBJECT_START.match(self._preview()):
            numbered_values = json_values(self.path, text_chunks(self.path, self._text_encoding))
            values = ((f"{self.name}, line {number}", value) for number, _, value in numbered_values)
        else:
            return text_records(numbered_lines(self.path, self._text_encoding), self.name, puzzle)
        return require_a_record(value_records(values, self.name, puzzle), self.name, puzzle)

    def kind(self) -> str:
        """Detects which kind of puzzle the file holds, by trying to parse its first puzzle as each.

        Returns:
            "sudoku" or "maze". If the first puzzle is valid as neither, this is the kind that the file's text looks
            like, whose reader will explain the fault best. A folder or a binary file is then taken for Sudoku.

        Raises:
            FileNotFoundError: The file does not exist.
            ValueError: The file is text that cannot be decoded.
        """
        is_one_text_file = not self.files and format_suffix(self.path) not in _BINARY_SUFFIXES
        preview = self._preview() if is_one_text_file else ""
        for puzzle in ("sudoku", "maze"):
            with suppress(ValueError):
                first = next(self.records(puzzle))
                # The answer is left out, so that a fault in it does not hide the kind.
                Record(first.place, first.question).parsed(puzzle)
                return puzzle

        maze_marks = sum(character in _TYPICAL_MAZE_MARKS for character in preview)
        digits = sum(character.isdecimal() for character in preview)
        return "maze" if maze_marks > digits else "sudoku"

    @property
    def _text_encoding(self) -> str:
        """Returns the encoding to read with. Accented letters can only be in titles, so they need not decode."""
        return self.encoding or ONLY_ASCII_MATTERS

    def _preview(self) -> str:
        """Returns the first lines of a text file."""
        return "".join(islice(line_pieces(self.path, self._text_encoding), _PREVIEW_LINES))


def read_puzzles(path: str | Path, puzzle: str, encoding: str | None = None) -> list[Puzzle]:
    """Reads all the puzzles of a local file or folder.

    Args:
        path: A text, CSV, JSON, parquet, Arrow or .npy file, or a folder of them. Of a folder with several splits, the
            test split is read.
        puzzle: "sudoku" or "maze".
        encoding: The encoding of text files, or None for UTF-8.

    Returns:
        The puzzles. Each has a `question` with shape (height, width), and an `answer` of that shape or None.

    Raises:
        FileNotFoundError: The file does not exist.
        ValueError: The file has no such puzzle, or one has a fault. The message names the line.
    """
    # An absolute path is never taken for the name of a Hub data set.
    records = open_records(str(Path(path).absolute()), puzzle, TEST, encoding)
    return [record.parsed(puzzle) for record in records]


def open_records(source: str, puzzle: str, split: str, encoding: str | None = None) -> Iterator[Record]:
    """Finds the puzzles of a source one by one, without parsing them.

    Args:
        source: A file, a folder, or a Hub data set as "owner/name" or "owner/name@revision".
        puzzle: "sudoku" or "maze".
        split: The split of a folder or a Hub data set.
        encoding: The encoding of text files, or None for UTF-8.

    Returns:
        An iterator over the records, of which there is at least one.

    Raises:
        FileNotFoundError: The source does not exist.
        ValueError: The source has no such split or no such puzzle, or cannot be read.
    """
    return find_puzzles(source, split, encoding).records(puzzle)


def find_puzzles(source: str, split: str, encoding: str | None = None) -> PuzzleFile:
    """Resolves a source to local files, and downloads a Hub data set's file if necessary.

    Args:
        source: A file, a folder, or a Hub data set as "owner/name" or "owner/name@revision".
        split: The split of a folder or a Hub data set. A Hub data set must have it as "SPLIT.csv", as Sudoku-Extreme
            and Maze-Hard do. A folder with only one split gives that for both "train" and "test".
        encoding: The encoding of text files, or None for UTF-8.

    Returns:
        The file or files. A single local file is not opened yet.

    Raises:
        MissingSplit: The source has no such split.
        FileNotFoundError: The Hub has no such data set.
        ConnectionError: The Hub cannot be reached.
    """
    if Path(source).is_dir():
        return PuzzleFile(Path(source), source, encoding=encoding, files=_list_folder(source, split))
    if is_hub_source(source):
        return _download_split(source, split, encoding)
    return PuzzleFile(Path(source), source, encoding=encoding)


def is_hub_source(source: str) -> bool:
    """Tells whether a source of puzzles should be looked for on the Hub.

    Args:
        source: A name or a path that a user gave.

    Returns:
        Whether it has the form "owner/name", is not on this machine, and does not end like a file of puzzles.
    """
    name, _ = split_revision(source)
    return "/" in name and is_hub_dataset(source) and Path(name).suffix.lower() not in _PUZZLE_SUFFIXES


def has_splits(source: str) -> bool:
    """Tells whether a split can be chosen from a source.

    Args:
        source: A name or a path that a user gave.

    Returns:
        Whether it is a folder or a Hub data set.
    """
    return is_hub_source(source) or Path(source).is_dir()


def _list_folder(folder: str, split: str) -> tuple[Path, ...]:
    """Lists the files of one split of a folder."""
    files = list_files(
        folder,
        [suffix for suffix in _PUZZLE_SUFFIXES if suffix not in WORKBOOK_SUFFIXES],
        split,
        accept_any_single_split=split in (TRAIN, TEST),
        fallback_suffixes=WORKBOOK_SUFFIXES,  # Beside other files, a workbook is more likely to hold results.
    ).files
    # The code of two other puzzle solvers, HRM (Hierarchical Reasoning Model) and TRM (Tiny Recursive Model), saves
    # the questions in "*inputs.npy". The other files of such a folder are the labels, the indices and metadata.
    input_arrays = [file for file in files if file.name.endswith("inputs.npy")]
    return tuple(input_arrays or files)


def _download_split(source: str, split: str, encoding: str | None) -> PuzzleFile:
    """Downloads the CSV file of one split of a Hub data set."""
    repo_id, revision = split_revision(source)
    filename = f"{split}.csv"
    download = partial(hf_hub_download, repo_id, filename, repo_type="dataset", revision=revision)
    try:
        path = Path(with_retries(download, source, FIRST_CONTACT_RETRIES))
    except RemoteEntryNotFoundError as error:
        raise MissingSplit(f"The Hub data set {source} has no {filename}. Check the name and --data_split.") from error
    except HfHubHTTPError as error:
        raise FileNotFoundError(
            f"{source} is neither a local file nor a Hub data set with a {filename}. Check the name and --data_split. "
            "For a private or gated data set, run `hf auth login`."
        ) from error
    # The cache keeps the file as snapshots/COMMIT/FILENAME, and the file's name may have folders of its own.
    snapshot_folder = path.parents[len(Path(filename).parts) - 1]
    return PuzzleFile(path, f"{repo_id}/{filename}", snapshot_folder.name, encoding)


def _choose_all_columns(_place: str, names: list[str]) -> list[str]:
    """Reads every column of a table, because the grids may have to be recognized by their looks."""
    return names
