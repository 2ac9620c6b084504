"""Reads CSV and TSV files, whatever their separator, and with or without quoting.

The header is the first line in which some separator gives the columns that the caller wants. That skips any title above
it, and finds the separator without guessing from the data.

Arrow and Python's `csv` module do the parsing. The reader of `datasets` is not used, because it pads a short row and
shifts the cells of a long one in silence.

The caller says which columns it wants through `choose`. That function takes a place for messages, such as "a.csv, line
1", and the names there. It returns the names to read, or raises `MissingColumn`. A *chunk* is a stretch of whole lines,
paired with the number of the first. `head` is always the first few lines of a file.
"""

import codecs
import csv
import re
from collections.abc import Iterable, Iterator
from functools import partial
from itertools import chain, islice
from pathlib import Path
from typing import NamedTuple

from .arrow_parsing import parse_csv_chunk, regular_batches
from .columns import ROWS_SEARCHED_FOR_HEADER, Batches, ChooseColumns, MissingColumn, in_batches
from .formats import EXCEL_TEXT_SUFFIX, format_suffix
from .limits import MAX_RECORD_CHARACTERS
from .lines import Chunks, line_pieces, lines_in, uncut_chunks

_SEPARATORS = ",;\t|"
# The search for the end of a quoted cell gives up after this many characters, since the mark may be a stray one.
_MAX_JOINED_CHARACTERS = 2**22
# This matches any one of the separators, such as ";".
_ANY_SEPARATOR = re.compile(f"[{_SEPARATORS}]")
# This matches a line that has text in its first cell alone, such as "My questions;;".
_SAVED_TITLE = re.compile(f"[^{_SEPARATORS}]*[{_SEPARATORS}]+\n?")
# Excel declares the separator on a line of its own, such as "sep=;".
_SEPARATOR_DECLARATION = re.compile(r"sep=(.)\n")
# A properly quoted cell has a quotation mark at each end and doubles those inside, as in: "a 5"" nail"
_QUOTED_CELL = re.compile(r'"(?:[^"]|"")*+"')


class _Header(NamedTuple):
    """Describes the header of a file.

    Attributes:
        line_number: The header's line, counted from 1.
        separator: The character between cells.
        has_spaces: Whether a space follows the separators, as in "id, text".
        names: The names of all columns.
        chosen_names: The names of the columns to read.
    """

    line_number: int
    separator: str
    has_spaces: bool
    names: list[str]
    chosen_names: list[str]


def csv_batches(path: Path, choose: ChooseColumns, encoding: str | None = None) -> Batches:
    """Reads the rows of a CSV or TSV file, and skips the empty ones.

    Args:
        path: The file, which may be compressed.
        choose: Picks the columns to read from the names in the header.
        encoding: The file's encoding, or None for UTF-8.

    Yields:
        The rows, in batches. Every cell is text.

    Raises:
        ValueError: No header has the wanted columns, or a row is broken.
    """
    csv.field_size_limit(MAX_RECORD_CHARACTERS)
    head = list(islice(lines_in(uncut_chunks(path, encoding)), ROWS_SEARCHED_FOR_HEADER))
    if not "".join(head).strip():
        return
    header = _find_header(path, head, choose)
    is_unquoted = header.separator == "\t" and _is_unquoted_tsv(path, encoding, header)
    prefix = f"{path}, line"
    chunks = _chunks_below(header, path, encoding)
    # Arrow is quicker, and parses chunks until it meets one that it might misread. Python's `csv` parses the rest.
    if header.separator in _SEPARATORS and not header.has_spaces and not is_unquoted:
        parse = partial(parse_csv_chunk, prefix, header.separator, header.names, header.chosen_names)
        chunks = yield from regular_batches(_joined_across_quotes(chunks), parse)
    yield from in_batches(prefix, header.names, header.chosen_names, _parse_rows(path, chunks, header, is_unquoted))


def is_excel_text(path: Path, choose: ChooseColumns, encoding: str | None = None) -> bool:
    """Tells whether a file is a table that a spreadsheet has saved with tabs, under the suffix of plain text.

    Args:
        path: Any file.
        choose: Picks the columns to read from the names in a header.
        encoding: The file's encoding, or None for UTF-8.

    Returns:
        Whether it is a .txt file whose header has the wanted columns, or which has the form of Excel's "Unicode Text":
        UTF-16, with equally many cells in each of its first rows.
    """
    if format_suffix(path) != EXCEL_TEXT_SUFFIX:
        return False
    head = list(islice(line_pieces(path, encoding), ROWS_SEARCHED_FOR_HEADER))
    for line in head:
        names = [cell.strip().strip('"') for cell in line.split("\t")]
        if len(list(filter(None, names))) > 1 and _is_header(names, choose):
            return True
    # No header fits, so only the form of "Unicode Text" is left. It begins with the byte-order mark of UTF-16.
    with path.open("rb") as file:
        if file.read(len(codecs.BOM_UTF16_LE)) != codecs.BOM_UTF16_LE:
            return False
    csv.field_size_limit(MAX_RECORD_CHARACTERS)
    rows = list(csv.reader(head, delimiter="\t"))
    if len(head) == ROWS_SEARCHED_FOR_HEADER:
        rows.pop()  # A quoted cell of the last row may go on below these lines.
    full_rows = [row for row in rows if len(list(filter(None, row))) > 1]
    return len(full_rows) > 1 and len({len(row) for row in rows if row}) == 1


def _parse_rows(path: Path, chunks: Chunks, header: _Header, is_unquoted: bool) -> Iterator[tuple[int, int, list[str]]]:
    """Parses chunks below the header with Python's `csv`, and yields each row's line number, length and cells.

    With `is_unquoted`, quotation marks are ordinary text. Empty rows are skipped.
    """
    first_line_number, first_chunk = next(chunks, (0, ""))
    reader = csv.reader(
        lines_in(chain([(first_line_number, first_chunk)], chunks)),
        delimiter=header.separator,
        strict=True,
        # A space after each separator would show in the header. Otherwise leading spaces belong to the text.
        skipinitialspace=header.has_spaces,
        quoting=csv.QUOTE_NONE if is_unquoted else csv.QUOTE_MINIMAL,
    )
    width = len(header.names)
    line_number = first_line_number  # A row is known by its first line, though a quoted cell may span several.
    try:
        for row in reader:
            content = "".join(row)
            if content.strip():
                yield line_number, len(content), row if len(row) == width else _fit_to_header(row, header)
            line_number = first_line_number + reader.line_num
    except csv.Error as error:
        raise ValueError(
            f"{path}, line {line_number}: broken CSV ({error}). "
            f'Put text that holds {header.separator!r} or a line break in "quotes", and double any quote inside it.'
        ) from None


def _fit_to_header(row: list[str], header: _Header) -> list[str]:
    """Gives a row a cell for each column, and raises if it lacks a chosen cell or has content past the last column."""
    width = len(header.names)
    lacks_chosen_cell = len(row) <= max(map(header.names.index, header.chosen_names))
    if lacks_chosen_cell or "".join(row[width:]).strip():
        raise csv.Error(f"{len(row)} fields under a header of {width}")
    return row[:width] + [""] * (width - len(row))


def _is_header(names: list[str], choose: ChooseColumns) -> bool:
    """Tells whether the wanted columns are among the names. `choose` may still refuse them for another reason.

    Such a refusal still means that the line is the header. It is raised later, when `choose` is given the line's place.
    """
    try:
        choose("", names)
    except ValueError as error:
        return not isinstance(error, MissingColumn)
    return True


def _find_header(path: Path, head: list[str], choose: ChooseColumns) -> _Header:
    """Finds the first line of `head` that some separator splits into names that `choose` accepts."""
    separators = _separators_to_try(path, head)
    for line_number, line in enumerate(head, 1):
        for separator in separators:
            names = next(csv.reader([line], delimiter=separator, skipinitialspace=True), [])
            if _is_header(names, choose):
                chosen_names = choose(f"{path}, line {line_number}", names)
                return _Header(line_number, separator, f"{separator} " in line, names, chosen_names)

    # No line fits. Let `choose` say what the likeliest header lacks. If it lacks nothing, its separators are at fault.
    filled_lines = [(number, line) for number, line in enumerate(head, 1) if line.strip()]
    # A title that a spreadsheet has saved fills only its first cell, and ends in the separators of the others.
    line_number, line = next((each for each in filled_lines if not _SAVED_TITLE.fullmatch(each[1])), filled_lines[0])
    choose(f"{path}, line {line_number}", _ANY_SEPARATOR.split(line.strip()))
    raise ValueError(f"{path}, line {line_number}: the header mixes separators. Use one throughout.")


def _separators_to_try(path: Path, head: list[str]) -> list[str]:
    """Returns the separator that the file declares, or else all of them, beginning with the one for its suffix."""
    for line in head:
        declaration = _SEPARATOR_DECLARATION.fullmatch(line)
        if declaration:
            return [declaration[1]]
    usual = "\t" if format_suffix(path) in (".tsv", EXCEL_TEXT_SUFFIX) else ","
    return [usual, *_SEPARATORS.replace(usual, "")]


def _is_unquoted_tsv(path: Path, encoding: str | None, header: _Header) -> bool:
    """Tells whether the quotation marks of a TSV file are ordinary text, as in many TSV files, and do not quote cells.

    They are text if every line is a full row and some mark cannot be quoting. With a single column every line is a full
    row, so both readings may be valid. If they would give different numbers of rows, this raises a ValueError.
    """
    width = len(header.names)
    if not _has_stray_quotes(lines_in(_chunks_below(header, path, encoding)), width):
        return False
    if width == 1 and _quoting_would_join_lines(lines_in(_chunks_below(header, path, encoding))):
        raise ValueError(
            f"{path} has one column and quotation marks that may be text, or may join its lines. Rename it to .txt "
            "for the first, or to .csv for the second."
        )
    return True


def _chunks_below(header: _Header, path: Path, encoding: str | None) -> Chunks:
    """Reads the file afresh, from the line after its header."""
    for number, chunk in uncut_chunks(path, encoding):
        # This many lines from the chunk's start belong to the header or stand above it. A chunk with no more is
        # dropped.
        skipped_count = max(0, header.line_number + 1 - number)
        *skipped_lines, rest = chunk.split("\n", skipped_count)
        if rest and len(skipped_lines) == skipped_count:
            yield number + skipped_count, rest


def _joined_across_quotes(chunks: Chunks) -> Chunks:
    """Joins each chunk that ends inside quotation marks to the next, so that every chunk holds whole rows."""
    for number, chunk in chunks:
        # An odd number of quotation marks means that a quoted cell is still open.
        while chunk.count('"') % 2 and len(chunk) < _MAX_JOINED_CHARACTERS:
            _, following = next(chunks, (0, ""))
            if not following:
                break
            chunk += following
        yield number, chunk


def _has_stray_quotes(lines: Iterable[str], width: int) -> bool:
    """Tells whether every line is a full row of `width` cells, and some quotation mark cannot be quoting."""
    has_stray_quote = False
    for line in lines:
        if not line.strip():
            continue
        cells = line.removesuffix("\n").split("\t")
        if len(cells) != width:
            return False
        if not has_stray_quote and '"' in line:
            has_stray_quote = any('"' in cell and not _QUOTED_CELL.fullmatch(cell) for cell in cells)
    return has_stray_quote


def _quoting_would_join_lines(lines: Iterator[str]) -> bool:
    """Tells whether the lines are also valid as quoted TSV, in which some row spans several of them."""
    reader = csv.reader(lines, delimiter="\t", strict=True)
    try:
        row_count = sum(1 for _ in reader)
    except csv.Error:
        return False
    return row_count < reader.line_num
