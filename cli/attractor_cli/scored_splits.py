"""Chooses the split of a folder or a Hub data set that an `attractor eval` command scores, and names it in records.

A record is the set of scores that `--record` saves in a model's folder, under a name that the model's card shows.
"""

import logging
from collections.abc import Callable
from typing import Generic, NamedTuple, TypeVar

logger = logging.getLogger(__name__)

T = TypeVar("T")

DATA_SPLIT_HELP = "Score this split of a folder or a Hub data set. The default is test, else validation."


class ScoredSplit(NamedTuple, Generic[T]):
    """Holds the data that an evaluation scores.

    Attributes:
        data: What was read from the source.
        split: The name of the split. It is None if the user named none, and the source has no test or validation split.
    """

    data: T
    split: str | None


def open_scored_split(source: str, requested: str | None, open_split: Callable[[str | None], T]) -> ScoredSplit[T]:
    """Opens the split that the user asked for, or else the test split, the validation split or the source's only data.

    Args:
        source: The name of the source, for the log.
        requested: The value of `--data_split`, or None if that was not given.
        open_split: Opens the split that it is given, or raises `MissingSplit`. None stands for the source's main data.

    Returns:
        What `open_split` returned, and the split that it was given.

    Raises:
        MissingSplit: The source lacks the requested split, or has only splits with other names than the usual ones.
    """
    from attractor_data.files.splits import TEST, VALIDATION, MissingSplit

    if requested is not None:
        return ScoredSplit(open_split(requested), requested)
    for split in (TEST, VALIDATION):
        try:
            data = open_split(split)
        except MissingSplit:
            continue
        logger.info("Scoring the %s split of %s.", split, source)
        return ScoredSplit(data, split)
    return ScoredSplit(open_split(None), None)


def record_name(source: str, config: str | None, split: str | None) -> str:
    """Names the data of an evaluation, so that each configuration and each split of a source has its own record.

    Args:
        source: The file, folder or Hub data set.
        config: The configuration of a Hub data set, or None.
        split: The split that was scored, or None.

    Returns:
        A name such as "openai/gsm8k (main, test)". It shows none of the user's folders.
    """
    from attractor_data.files.hub_names import public_name

    parts = [part for part in (config, split) if part]
    if not parts:
        return public_name(source)
    return f"{public_name(source)} ({', '.join(parts)})"
