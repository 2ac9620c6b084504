"""Collects warnings about what was left out while a table was read, so that each is given once and not for each row."""

import logging
from collections import Counter
from collections.abc import Iterable

logger = logging.getLogger(__name__)

_MAX_DISTINCT_NOTES = 20


class ReadingNotes:
    """Counts how often each note applies, and remembers the first place where it did.

    A note is the message of one warning, and a place locates a row, as "a.csv, line 3" does. A reader adds notes as it
    goes, and passes the result of `lines` to `log_notes` at the end.
    """

    def __init__(self) -> None:
        self._first_places: dict[str, str] = {}
        self._counts: Counter[str] = Counter()

    def add(self, place: str, message: str) -> None:
        """Records a note. After 20 different messages, new ones are dropped.

        Args:
            place: Where the note applies, such as "a.csv, line 3".
            message: What was left out, and what to do about it.
        """
        if message in self._first_places or len(self._first_places) < _MAX_DISTINCT_NOTES:
            self._first_places.setdefault(message, place)
            self._counts[message] += 1

    def lines(self) -> list[str]:
        """Puts the notes into words.

        Returns:
            One line for each different note, such as "a.csv, line 3 (and 5 more): the answer is empty, ...".
        """
        lines = []
        for message, place in self._first_places.items():
            repeats = self._counts[message] - 1
            more = f" (and {repeats:,} more)" if repeats else ""
            lines.append(f"{place}{more}: {message}")
        return lines


def log_notes(lines: Iterable[str]) -> None:
    """Logs each note as a warning.

    Args:
        lines: What `ReadingNotes.lines` returned, now or when the data was cached.
    """
    for line in lines:
        logger.warning("%s", line)
