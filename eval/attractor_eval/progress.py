"""Shows the progress of long work on standard error: as a bar in a terminal, and as plain lines in a log."""

import sys
from collections.abc import Iterable
from typing import Any

from tqdm import tqdm

from .processes import is_main_process

_SECONDS_BETWEEN_LINES = 30
_LINE_FORMAT = "{desc}: {n_fmt} of {total_fmt} after {elapsed}, {remaining} to go{postfix}"


class _LineWriter:
    """Stands in for tqdm's file, and writes each update as a line of its own on standard error."""

    def write(self, text: str) -> None:
        """Prints one update, without the carriage return that tqdm puts before it."""
        line = text.strip()
        if line:
            print(line, file=sys.stderr, flush=True)

    def flush(self) -> None:
        """Does nothing, since each line is flushed as it is written."""


def progress_bar(items: Iterable[Any] | None = None, *, show: bool = True, **options: Any) -> tqdm:
    """Shows progress on the main process's standard error.

    A terminal gets a bar. A file or a pipe gets a plain line every 30 seconds, and nothing for shorter work.

    Args:
        items: What to iterate over, if the caller does not call `update` itself.
        show: Whether to show anything.
        **options: The arguments of `tqdm`.

    Returns:
        The `tqdm` object.
    """
    disable = not (show and is_main_process())
    if sys.stderr.isatty():
        return tqdm(items, disable=disable, dynamic_ncols=True, **options)
    options.setdefault("desc", "progress")
    # `miniters=1` makes tqdm look at the clock at every update, and `position=0` keeps cursor movements out of the log.
    options.update(mininterval=_SECONDS_BETWEEN_LINES, delay=_SECONDS_BETWEEN_LINES, miniters=1, position=0)
    return tqdm(items, disable=disable, file=_LineWriter(), bar_format=_LINE_FORMAT, **options)
