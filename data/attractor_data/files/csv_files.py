"""Reads CSV and TSV files, whatever their separator, and with or without quoting."""

import csv
import re
from collections.abc import Iterable, Iterator
from contextlib import suppress
from itertools import chain, islice
from pathlib import Path

from .columns import ChooseColumns, Rows
from .limits import MAX_LINE_CHARACTERS
from .lines import numbered_lines, plain_suffix

_LINES_ABOVE_HEADER = 10
_QUOTED = re.compile(r'"(?:[^"]|"")*+"')


def _find_header(path: Path, head: list[str], choose: ChooseColumns) -> tuple[int, str, list[str], list[str]]:
    """The lines above it, its separator, its names, and the chosen ones."""
    declared = next((line[4] for line in head if re.fullmatch(r"sep=.\n", line)), None)
    usual = "\t" if plain_suffix(path) == ".tsv" else ","
    for above, line in enumerate(head):
        for separator in [declared] if declared else sorted(",;\t|", key=lambda each: each != usual):
            names = next(csv.reader([line], delimiter=separator, skipinitialspace=True), [])
            with suppress(ValueError):
                return above, separator, names, choose("", names)
    number, line = next((number, line) for number, line in enumerate(head, 1) if line.strip())
    choose(f"{path}, line {number}", re.split("[,;\t|]", line.strip()))
    raise ValueError(f"{path}, line {number}: the header mixes separators. Use one throughout.")


def _has_stray_quotes(lines: Iterable[str], fields: int) -> bool:
    """Whether a TSV file has a row on each line, and quotation marks that are no quoting."""
    stray = False
    for line in filter(str.strip, lines):
        if len(cells := line.removesuffix("\n").split("\t")) != fields:
            return False
        stray = stray or ('"' in line and any('"' in cell and not _QUOTED.fullmatch(cell) for cell in cells))
    return stray


def _quotes_join_lines(lines: Iterator[str]) -> bool:
    rows = csv.reader(lines, delimiter="\t", strict=True)
    try:
        return sum(1 for _ in rows) < rows.line_num
    except csv.Error:
        return False


def _is_unquoted(path: Path, encoding: str | None, header_line: int, fields: int) -> bool:
    def body() -> Iterator[str]:
        return (line for number, line in numbered_lines(path, encoding) if number > header_line)

    if not _has_stray_quotes(body(), fields):
        return False
    if fields == 1 and _quotes_join_lines(body()):
        raise ValueError(
            f"{path} has one column and quotation marks that may be text, or may join its lines. Rename it to .txt "
            "for the first, or to .csv for the second."
        )
    return True


def csv_rows(path: Path, choose: ChooseColumns, encoding: str | None = None, always_quoted: bool = False) -> Rows:
    csv.field_size_limit(MAX_LINE_CHARACTERS)
    lines = (line for _, line in numbered_lines(path, encoding))
    head = list(islice(lines, _LINES_ABOVE_HEADER))
    if not "".join(head).strip():
        return
    above, separator, names, chosen = _find_header(path, head, choose)
    indices = {name: names.index(name) for name in chosen}
    # A space after each separator shows in the header. Elsewhere, leading spaces belong to the text.
    spaced = f"{separator} " in head[above]
    unquoted = separator == "\t" and not always_quoted and _is_unquoted(path, encoding, above + 1, len(names))
    rows = csv.reader(
        chain(head[above + 1 :], lines),
        delimiter=separator,
        strict=True,
        skipinitialspace=spaced,
        quoting=csv.QUOTE_NONE if unquoted else csv.QUOTE_MINIMAL,
    )
    first_line = above + 2
    try:
        for row in rows:
            if any(cell.strip() for cell in row):
                if len(row) <= max(indices.values()) or any(cell.strip() for cell in row[len(names) :]):
                    raise csv.Error(f"{len(row)} fields under a header of {len(names)}")
                yield f"{path}, line {first_line}", {name: row[index] for name, index in indices.items()}
            first_line = above + 2 + rows.line_num
    except csv.Error as error:
        raise ValueError(
            f"{path}, line {first_line}: broken CSV ({error}). "
            f'Put text that holds {separator!r} or a line break in "quotes", and double any quote inside it.'
        ) from None
