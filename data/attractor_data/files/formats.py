"""Lists the file formats that can be read, and tells a file's format from its name."""

from pathlib import Path

COMPRESSION_SUFFIXES = (".gz", ".bz2", ".xz", ".zst")

CSV_SUFFIXES = (".csv", ".tsv")
JSON_SUFFIXES = (".jsonl", ".ndjson", ".json")
BINARY_TABLE_SUFFIXES = (".parquet", ".arrow")
WORKBOOK_SUFFIXES = (".xlsx", ".xlsm")
TABLE_SUFFIXES = (*JSON_SUFFIXES, *CSV_SUFFIXES, *BINARY_TABLE_SUFFIXES, *WORKBOOK_SUFFIXES)
PLAIN_TEXT_SUFFIXES = (".txt", ".text", ".md", ".raw", ".tokens")
DATA_SUFFIXES = (*TABLE_SUFFIXES, *PLAIN_TEXT_SUFFIXES)

# Excel gives this suffix to a table with tabs, which it calls "Unicode Text" or "Text (Tab delimited)".
EXCEL_TEXT_SUFFIX = ".txt"
# These spreadsheets cannot be read, so a message says how to save them.
OTHER_SPREADSHEET_SUFFIXES = (".xls", ".xlsb", ".ods", ".numbers")

# A file of bare token ids is not among the `DATA_SUFFIXES`, because model weights often have the same suffix.
TOKEN_FILE_SUFFIX = ".bin"


def format_suffix(path: Path) -> str:
    """Returns the suffix that names a file's format, ignoring any compression.

    Args:
        path: The file, which need not exist.

    Returns:
        The suffix in lower case, such as ".jsonl" for "Train.JSONL.gz". It is empty if the name has no suffix.
    """
    if path.suffix.lower() in COMPRESSION_SUFFIXES:
        path = path.with_suffix("")
    return path.suffix.lower()
