"""Finds the puzzles behind a file, a folder or a Hub data set, whatever their format."""

import re
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import partial
from itertools import chain, islice
from pathlib import Path
from typing import NamedTuple

from huggingface_hub import hf_hub_download
from huggingface_hub.errors import HfHubHTTPError, RemoteEntryNotFoundError

from ..files.encodings import UNICODE_OR_WESTERN
from ..files.folders import list_files
from ..files.hub import FIRST_CONTACT_RETRIES, is_hub_dataset, retrying
from ..files.json_files import json_values
from ..files.lines import line_pieces, numbered_lines, plain_suffix
from ..files.names import without_revision
from ..files.splits import MissingSplit
from ..files.tables import BINARY_SUFFIXES, DATA_SUFFIXES, JSON_SUFFIXES, table_rows
from .files import at_least_one, records
from .record import Puzzle, Record
from .structured import array_records, value_records

_SUFFIXES = (*DATA_SUFFIXES, ".sdk", ".npy")


def is_hub_source(source: str) -> bool:
    name = without_revision(source)[0]
    return "/" in name and is_hub_dataset(source) and Path(name).suffix.lower() not in _SUFFIXES


def has_splits(source: str) -> bool:
    return is_hub_source(source) or Path(source).is_dir()


class PuzzleFile(NamedTuple):
    path: Path  # or a folder
    name: str  # for messages
    revision: str | None = None  # of a Hub data set
    encoding: str | None = None
    files: tuple[Path, ...] = ()  # of a folder

    def records(self, puzzle: str) -> Iterator[Record]:
        """At least one, or a ValueError."""
        if self.files:
            parts = (PuzzleFile(file, str(file), None, self.encoding) for file in self.files)
            return chain.from_iterable(part.records(puzzle) for part in parts)
        suffix, encoding = plain_suffix(self.path), self.encoding or UNICODE_OR_WESTERN
        if suffix in (".npy", *BINARY_SUFFIXES) and self.encoding:
            raise ValueError(f"{self.name} is no text file. Leave out --encoding.")
        if suffix == ".npy":
            return array_records(self.path, puzzle)
        if suffix in BINARY_SUFFIXES:
            values = table_rows(self.path, lambda _, names: names)
        elif suffix in JSON_SUFFIXES or re.match(r"[\s\[]*\{", self._start()):
            values = ((f"{self.name}, line {number}", value) for number, value in json_values(self.path, encoding))
        else:
            return records(numbered_lines(self.path, encoding), self.name, puzzle)
        return at_least_one(value_records(values, self.name, puzzle), self.name, puzzle)

    def _start(self) -> str:
        return "".join(line for _, line in islice(line_pieces(self.path, self.encoding or UNICODE_OR_WESTERN), 40))

    def kind(self) -> str:
        is_text = not self.files and plain_suffix(self.path) not in (".npy", *BINARY_SUFFIXES)
        return kind_of_puzzle(self.records, self._start() if is_text else "")


def kind_of_puzzle(read: Callable[[str], Iterator[Record]], start: str) -> str:
    """Which of the two `read` finds first. `start` is how the text begins."""
    for puzzle in ("sudoku", "maze"):
        with suppress(ValueError):
            next(read(puzzle))._replace(answer="").parsed(puzzle)
            return puzzle
    # Then the first puzzle has a fault, which the reader of the likelier kind explains best.
    return "maze" if len(re.findall("[#█SG]", start)) > len(re.findall(r"\d", start)) else "sudoku"


def find_puzzles(source: str, split: str, encoding: str | None = None) -> PuzzleFile:
    """Of a Hub data set, `{split}.csv`, as Sudoku-Extreme and Maze-Hard are laid out."""
    if Path(source).is_dir():
        return PuzzleFile(Path(source), source, None, encoding, _folder_files(source, split))
    if not is_hub_source(source):
        return PuzzleFile(Path(source), source, None, encoding)
    name, (repo_id, wanted) = f"{split}.csv", without_revision(source)
    fetch = partial(hf_hub_download, repo_id, name, repo_type="dataset", revision=wanted)
    try:
        path = Path(retrying(fetch, source, FIRST_CONTACT_RETRIES))
    except RemoteEntryNotFoundError as error:
        raise MissingSplit(f"The Hub data set {source} has no {name}. Check the name and --data_split.") from error
    except HfHubHTTPError as error:
        raise FileNotFoundError(
            f"{source} is neither a local file nor a Hub data set with a {name}. Check the name and --data_split."
        ) from error
    revision = path.parts[-1 - len(Path(name).parts)]  # snapshots/REVISION/name
    return PuzzleFile(path, f"{repo_id}/{name}", revision, encoding)


def _folder_files(source: str, split: str) -> tuple[Path, ...]:
    """Among HRM's arrays, the rest are labels, indices and metadata. A folder with one split gives that."""
    files = list_files(source, _SUFFIXES, split, or_the_only_one=split in ("train", "test")).files
    return tuple([file for file in files if file.name.endswith("inputs.npy")] or files)


def open_records(source: str, puzzle: str, split: str, encoding: str | None = None) -> Iterator[Record]:
    return find_puzzles(source, split, encoding).records(puzzle)


def read_puzzles(path: str | Path, puzzle: str, encoding: str | None = None) -> list[Puzzle]:
    """`puzzle` is "sudoku" or "maze". Of a folder with several splits, it reads the test split."""
    return [record.parsed(puzzle) for record in open_records(str(Path(path).absolute()), puzzle, "test", encoding)]
