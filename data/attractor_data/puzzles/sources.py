"""Finds the puzzles behind `--data`."""

from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

from huggingface_hub import hf_hub_download
from huggingface_hub.errors import HfHubHTTPError

from ..files.lines import numbered_lines
from ..files.sources import FIRST_CONTACT_RETRIES, is_hub_dataset, retrying
from .files import Record, records


def is_hub_source(source: str) -> bool:
    return "/" in source and is_hub_dataset(source) and Path(source).suffix.lower() != ".sdk"


class PuzzleFile(NamedTuple):
    path: Path
    name: str  # for messages
    revision: str | None = None  # of a Hub data set

    def records(self, puzzle: str) -> Iterator[Record]:
        return records(numbered_lines(self.path), self.name, puzzle)


def find_puzzles(source: str, split: str) -> PuzzleFile:
    """A file, or `{split}.csv` of a Hub data set, as Sudoku-Extreme and Maze-Hard are laid out."""
    if not is_hub_source(source):
        if Path(source).is_dir():
            raise IsADirectoryError(f"{source} is a folder. Give one file of puzzles.")
        return PuzzleFile(Path(source), source)
    name = f"{split}.csv"
    try:
        path = Path(retrying(lambda: hf_hub_download(source, name, repo_type="dataset"), source, FIRST_CONTACT_RETRIES))
    except HfHubHTTPError as error:
        raise FileNotFoundError(
            f"{source} is neither a local file nor a Hub data set with a {name}. Check the name and --data_split."
        ) from error
    return PuzzleFile(path, f"{source}/{name}", path.parts[-1 - len(Path(name).parts)])  # snapshots/REVISION/name


def open_records(source: str, puzzle: str, split: str) -> Iterator[Record]:
    return find_puzzles(source, split).records(puzzle)
