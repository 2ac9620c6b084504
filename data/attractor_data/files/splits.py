"""Names the splits of a source, and chooses the split that a run validates on.

A source is a file, a folder or a Hub data set that the user named. Its splits are its parts for training, validation
and testing.
"""

from collections.abc import Callable
from typing import TypeVar

T = TypeVar("T")

TRAIN = "train"
VALIDATION = "validation"
TEST = "test"

# This maps each spelling that people give a split to the name that we use for it.
SPLIT_NAMES = {
    "train": TRAIN,
    "training": TRAIN,
    "validation": VALIDATION,
    "valid": VALIDATION,
    "val": VALIDATION,
    "dev": VALIDATION,
    "test": TEST,
    "testing": TEST,
    "eval": TEST,
    "evaluation": TEST,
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
    """Opens a source that the user named for validation: its validation split, else its test split, else "train".

    Args:
        open_split: Opens the split that it is given, or raises `MissingSplit`. A source with no splits is "train".

    Returns:
        What `open_split` returned.

    Raises:
        MissingSplit: The source has none of the three splits.
    """
    for split in (VALIDATION, TEST):
        try:
            return open_split(split)
        except MissingSplit:
            continue
    return open_split(TRAIN)
