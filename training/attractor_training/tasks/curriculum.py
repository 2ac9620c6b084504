"""Lengthens a labelled task's sequences as the model masters them."""

import logging
from dataclasses import dataclass

from ..recipes.schema import SequenceRecipe

logger = logging.getLogger(__name__)

_GROWTH = 1.3
# The running accuracy starts from 0 at each length, so mastering one takes at least about ten steps.
_SMOOTHING = 0.8


@dataclass
class Curriculum:
    length: int
    accuracy: float = 0.0
    steps_at_length: int = 0
    easy_levels: int = 0  # still to master, before the length grows

    def advance(self, accuracy: float, recipe: SequenceRecipe, longest: int, overdue: bool = False) -> None:
        """After a step in which this share of the sequences had their last label right."""
        self.accuracy = _SMOOTHING * self.accuracy + (1 - _SMOOTHING) * accuracy
        self.steps_at_length += 1
        overdue |= self.steps_at_length == recipe.curriculum_patience
        if overdue or self.accuracy >= recipe.curriculum_accuracy:
            if not self.easy_levels:
                self.length = min(longest, max(self.length + 1, int(_GROWTH * self.length)))
            self.accuracy, self.steps_at_length, self.easy_levels = 0.0, 0, max(0, self.easy_levels - 1)

    def warn_if_short(self, longest: int) -> None:
        if self.length < longest:
            logger.warning(
                "The curriculum is at length %d of %d. More steps or a lower curriculum_patience take it further.",
                *(self.length, longest),
            )
