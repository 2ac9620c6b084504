"""Names the splits of a source, and chooses the one that a run validates on."""

from collections.abc import Callable
from typing import TypeVar

T = TypeVar("T")

VALIDATION = "validation"
# Each spelling that people give a split, with the name that we use for it.
SPLIT_NAMES = {
    **dict.fromkeys(("train", "training"), "train"),
    **dict.fromkeys(("validation", "valid", "val", "dev"), VALIDATION),
    **dict.fromkeys(("test", "testing", "eval", "evaluation"), "test"),
}


class MissingSplit(ValueError):
    """The source does not have the split that was asked for."""


def open_validation_split(open_split: Callable[[str], T]) -> T | None:
    """Opens the validation split of a run's training data. A test split never stands in for it.

    Args:
        open_split: Opens the split that it is given, or raises `MissingSplit`.

    Returns:
        What `open_split` returned, or None if the source has no validation split.
    """
    try:
        return open_split(VALIDATION)
    except MissingSplit:
        return None


def open_eval_data(open_split: Callable[[str], T]) -> T:
    """Opens a source that the user named for validation: its validation split, else its test split, else its data.

    Args:
        open_split: Opens the split that it is given, or raises `MissingSplit`. A source with no splits is "train".

    Returns:
        What `open_split` returned.
    """
    for split in (VALIDATION, "test"):
        try:
            return open_split(split)
        except MissingSplit:
            continue
    return open_split("train")
