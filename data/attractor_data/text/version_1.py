"""The first release's reader, unchanged in what it yields. Runs that began with it resume on the same documents."""

import glob
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

from ..files.csv_files import csv_rows
from ..files.encodings import UNICODE_OR_WESTERN
from ..files.json_files import json_lines
from ..files.lines import numbered_lines, plain_suffix
from ..files.tables import CSV_SUFFIXES, JSON_SUFFIXES, table_rows
from .cells import cell_text, clean
from .version_2 import choose_column

_NOT_DATA = ("readme", "license", "licence", "dataset_info", "dataset_infos", "state")
_DOCUMENT_CHARACTERS = 4000


def _table(path: Path, column: str) -> Iterator[str]:
    choose, suffix = partial(choose_column, column), plain_suffix(path)
    if suffix in JSON_SUFFIXES:
        rows: Any = ((f"{path}, line {n}", row) for n, row in json_lines(path, UNICODE_OR_WESTERN) if row)
    elif suffix in CSV_SUFFIXES:
        rows = csv_rows(path, choose, UNICODE_OR_WESTERN, always_quoted=True)
    else:
        rows = table_rows(path, choose)
    for place, row in rows:
        (name,) = choose(place, list(row))
        yield cell_text(row[name], name, place)


def _plain_text(path: Path, _column: str) -> Iterator[str]:
    gathered, size = [], 0
    for _, line in numbered_lines(path, UNICODE_OR_WESTERN):
        if line := line.rstrip():
            gathered.append(line)
            size += len(line)
        if size >= _DOCUMENT_CHARACTERS:
            yield clean("\n".join(gathered))
            gathered, size = [], 0
    yield clean("\n".join(gathered))


READERS: dict[str, Any] = dict.fromkeys((*JSON_SUFFIXES, *CSV_SUFFIXES, ".parquet"), _table)
READERS |= dict.fromkeys((".txt", ".text", ".md"), _plain_text)


def documents(path: Path, column: str) -> Iterator[str]:
    return filter(None, READERS[plain_suffix(path)](path, column))


def local_files(source: str) -> list[Path]:
    """In a fixed order. It takes every split."""
    path = Path(source).expanduser()
    if path.is_file():
        found = [path]
    else:
        matches = [path] if path.is_dir() else [Path(match) for match in glob.glob(str(path), recursive=True)]
        if not matches:
            raise FileNotFoundError(f"{source} does not exist. Give a file, a folder, a glob or a Hub data set.")
        found = sorted({file for match in matches for file in (_folder_files(match) if match.is_dir() else [match])})
    files = [file for file in found if plain_suffix(file) in READERS]
    if not files:
        raise ValueError(f"{source} has no data file. Their names end in {', '.join(READERS)}, perhaps compressed.")
    return files


def _folder_files(folder: Path) -> list[Path]:
    return [
        file
        for file in folder.rglob("*")
        if file.is_file()
        and file.stem.lower() not in _NOT_DATA
        and not any(part.startswith((".", "__MACOSX", "~$")) for part in file.relative_to(folder).parts)
    ]
