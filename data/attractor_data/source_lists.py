"""Reads the value of `--data`, which names one source of documents or several, each perhaps with a weight.

A *source* is a file, a folder, a glob or a Hub data set. A weight follows its source after a colon, as in
`chats.jsonl:0.7` or `chats.jsonl:70%`. It sets that source's share of the documents in training. Nothing here opens a
source: `text.sources` does that.
"""

import glob
import math
import os
import re
from collections.abc import Callable, Sequence
from typing import NamedTuple

from .files.hub_names import public_name

# Each open source keeps a few files open, and many systems allow a process only 1,024.
MAX_SOURCES = 200
# This splits "chats.jsonl:70%" into the name, the number, and the percent sign if there is one.
_NAME_AND_NUMBER = re.compile(r"(.+):([-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?)(%?)")


class Source(NamedTuple):
    """Holds one source of a list.

    Attributes:
        name: The path, the glob or the name on the Hub.
        weight: Its weight, or None if the sources have no weights.
    """

    name: str
    weight: float | None = None

    def __str__(self) -> str:
        """Returns the source as a user would write it."""
        if self.weight is None:
            return self.name
        return f"{self.name}:{str(self.weight).removesuffix('.0')}"


class SourceList(tuple[str, ...]):
    """Holds several sources as the user wrote them. In a message it reads as "a.txt + b.txt"."""

    def __str__(self) -> str:
        """Returns the sources with plus signs between them."""
        return " + ".join(self)


def one_or_several(sources: Sequence[str]) -> str | SourceList:
    """Puts sources into the form in which a recipe, the settings of a training run, holds them.

    Args:
        sources: The sources as the user wrote them, with any weights.

    Returns:
        A lone source as a string, and several as a `SourceList`.
    """
    return sources[0] if len(sources) == 1 else SourceList(sources)


def parse_sources(data: str | Sequence[str]) -> list[Source]:
    """Separates each source from its weight.

    Args:
        data: One source, or several.

    Returns:
        The sources, in the order given.

    Raises:
        ValueError: There are no sources or too many, a weight is not above 0, or only some sources have a weight.
    """
    if isinstance(data, str):
        return [Source(data)]  # A lone source has no weight.
    sources = [_parse_source(text) for text in data]
    if not 1 <= len(sources) <= MAX_SOURCES:
        raise ValueError(
            f"--data takes from 1 to {MAX_SOURCES} sources, and was given {len(sources):,}. "
            "For more files, name their folder or put the glob in quotes."
        )
    weighted = [source for source in sources if source.weight is not None]
    unweighted = [source for source in sources if source.weight is None]
    if weighted and unweighted:
        raise ValueError(
            f"--data gives a weight to {weighted[0].name} and none to {unweighted[0].name}. "
            "Give one to every source, or to none."
        )
    return sources


def check_has_no_weight(source: str) -> None:
    """Refuses a weight on a lone source, which has nothing to be mixed with.

    Args:
        source: The only source, as the user wrote it.

    Raises:
        ValueError: The source ends in a weight.
    """
    if _parse_source(source).weight is not None:
        raise ValueError(f"{source} has a weight, but nothing to be mixed with. Add a source, or leave the weight out.")


def rename_sources(data: str | Sequence[str], rename: Callable[[str], str]) -> str | SourceList:
    """Gives each source another name, and keeps its weight.

    Args:
        data: One source, or several.
        rename: Takes a source's name without its weight, and returns the new name.

    Returns:
        The renamed sources, as `one_or_several` gives them.
    """
    renamed = [Source(rename(source.name), source.weight) for source in parse_sources(data)]
    return one_or_several([str(source) for source in renamed])


def public_names(data: str | Sequence[str]) -> str:
    """Names the sources for a model card, which should not show the user's folders.

    Args:
        data: One source, or several.

    Returns:
        Text such as "chats.jsonl + owner/name". Any weights are kept.
    """
    return str(rename_sources(data, public_name))


def _parse_source(text: str) -> Source:
    """Reads a number after the last colon as a weight, unless it is part of the name of something on disk.

    A revision on the Hub is never mistaken for a weight, because git allows no colon in one.
    """
    match = _NAME_AND_NUMBER.fullmatch(text)
    path = os.path.expanduser(text)
    if match is None or os.path.lexists(path) or glob.glob(path, recursive=True):
        return Source(text)
    name, number, percent_sign = match.groups()
    weight = float(number) / 100 if percent_sign else float(number)
    if not 0 < weight < math.inf:
        raise ValueError(f"--data {text} has the weight {number}. Give a weight above 0, or leave the source out.")
    return Source(name, weight)
