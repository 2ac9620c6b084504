"""Reads an Excel workbook as a table, with `openpyxl`.

The table is on the one visible sheet that has the wanted columns. As in a CSV file, a title may stand above its header.

The caller says which columns it wants through `choose`. That function takes a place for messages, such as "a.xlsx,
sheet 'Data', row 1", and the names there. It returns the names to read, or raises `MissingColumn`.
"""

import datetime
import re
import warnings
import zlib
from collections.abc import Iterator
from contextlib import closing
from itertools import islice
from pathlib import Path
from typing import Any, NamedTuple
from zipfile import BadZipFile

from .columns import ROWS_SEARCHED_FOR_HEADER, Batches, ChooseColumns, MissingColumn, in_batches, quote_names

# This matches the number formats that only fix the digits, such as "0.00", "000" and "0.0%".
_PLAIN_NUMBER_FORMAT = re.compile(r"0+(\.(?P<decimals>0+))?(?P<percent>%?)")
# Excel keeps this many significant digits of a number.
_EXCEL_DIGITS = 15
# Excel stores a carriage return in a text as this.
_ESCAPED_CARRIAGE_RETURN = "_x000D_"
# A workbook is a zip archive of XML files. The XML parsers raise kinds of SyntaxError.
_DAMAGE_ERRORS = (BadZipFile, KeyError, SyntaxError, EOFError, zlib.error)


class _Table(NamedTuple):
    """Describes the table on a sheet: its header's row, counted from 1, all its columns, and those to read."""

    sheet: Any
    header_number: int
    names: list[str]
    chosen_names: list[str]


def workbook_batches(path: Path, choose: ChooseColumns) -> Batches:
    """Reads the rows of a workbook, and skips the empty ones. Every cell is text, and a formula gives its saved value.

    Args:
        path: The .xlsx or .xlsm file.
        choose: Picks the columns to read from the names in the header.

    Yields:
        The rows, in batches.

    Raises:
        ValueError: The file is damaged, no sheet or several have the wanted columns, or a formula has failed.
    """
    import openpyxl

    # `openpyxl` warns of styles and extensions that it would lose if it saved the workbook.
    warnings.filterwarnings("ignore", category=UserWarning, module="openpyxl")
    try:
        with path.open("rb") as file, closing(openpyxl.load_workbook(file, read_only=True, data_only=True)) as workbook:
            table = _find_table(path, workbook, choose)
            if table is not None:
                prefix = _place_prefix(path, table.sheet)
                yield from in_batches(prefix, table.names, table.chosen_names, _rows_below_header(prefix, table))
    except _DAMAGE_ERRORS as error:
        raise ValueError(
            f"{path} is not a whole Excel workbook, or has a password ({error}). "
            "Save it again in Excel, as .xlsx or as CSV UTF-8."
        ) from error


def _find_table(path: Path, workbook: Any, choose: ChooseColumns) -> _Table | None:
    """Returns the one table that has the wanted columns, or None if the workbook is empty.

    A sheet's header is the first of its top rows that `choose` accepts. It is an error if several sheets have one. If
    none has, the first refusal of `choose` is raised, since it says which column is missing.
    """
    tables = []
    refusals = []
    for sheet in workbook.worksheets:
        if sheet.sheet_state != "visible":
            continue
        sheet.reset_dimensions()  # Some programs record too small a size, which would cut the table short.
        for number, row in enumerate(islice(sheet.iter_rows(), ROWS_SEARCHED_FOR_HEADER), 1):
            names = [_cell_text(cell) for cell in row]
            if not "".join(names).strip():
                continue
            try:
                tables.append(_Table(sheet, number, names, choose(f"{_place_prefix(path, sheet)} {number}", names)))
                break
            except MissingColumn as error:
                refusals.append(error)

    if len(tables) > 1:
        titles = quote_names(table.sheet.title for table in tables)
        raise ValueError(
            f"{path} has data on the sheets {titles}. Hide all but one, or save each as a file of its own."
        )
    if tables:
        return tables[0]
    if refusals:
        raise refusals[0]
    return None


def _rows_below_header(prefix: str, table: _Table) -> Iterator[tuple[int, int, list[str]]]:
    """Yields the number, the length and the cells of each row that is not empty.

    The length is in characters. A chosen cell that holds an error of Excel's, such as #DIV/0!, raises a ValueError
    whose message begins with `prefix` and the row's number.
    """
    chosen_indices = {table.names.index(name) for name in table.chosen_names}
    first_number = table.header_number + 1
    for number, row in enumerate(table.sheet.iter_rows(min_row=first_number), first_number):
        for index, cell in enumerate(row):
            if cell.data_type == "e" and index in chosen_indices:
                raise ValueError(f"{prefix} {number}: a cell holds the error {cell.value}. Fix or remove the row.")
        cells = [_cell_text(cell) for cell in row]
        cells += [""] * (len(table.names) - len(cells))
        content = "".join(cells)
        if content.strip():
            yield number, len(content), cells[: len(table.names)]


def _place_prefix(path: Path, sheet: Any) -> str:
    """Returns the words that locate a row of a sheet in a message. The row's number goes after them."""
    return f"{path}, sheet {sheet.title!r}, row"


def _cell_text(cell: Any) -> str:
    """Returns a cell as Excel shows it, except that a date is in ISO form and a number has no currency or grouping."""
    value = cell.value
    if value is None:
        return ""
    if isinstance(value, bool):
        return str(value).upper()
    if isinstance(value, int | float):
        return _number_text(value, cell.number_format)
    if isinstance(value, datetime.datetime) and value.time() == datetime.time.min:
        return value.date().isoformat()
    return str(value).replace(_ESCAPED_CARRIAGE_RETURN, "\r")


def _number_text(number: float, number_format: str) -> str:
    """Writes a number with the zeros and the percent sign of its format, as in "19.90", "007" and "25%"."""
    plain_format = _PLAIN_NUMBER_FORMAT.fullmatch(number_format or "")
    if plain_format is None:
        return str(number) if isinstance(number, int) else f"{number:.{_EXCEL_DIGITS}g}"
    # The length of a format such as "000" or "0.00" is the width to which the number is padded with zeros.
    zeros_and_point = plain_format[0].removesuffix("%")
    decimals = len(plain_format["decimals"] or "")
    percent_sign = plain_format["percent"]
    shown = number * 100 if percent_sign else number
    return f"{shown:0{len(zeros_and_point)}.{decimals}f}{percent_sign}"
