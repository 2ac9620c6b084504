"""Defines a curriculum that trains on short sequences first, and lengthens them as the model masters each length."""

import logging
from dataclasses import dataclass

from ..recipes.schema import CurriculumRecipe

logger = logging.getLogger(__name__)

# Each level's sequences are this many times as long as the last level's.
_GROWTH = 1.3
# The running accuracy starts from 0 at each level, so mastering a level takes at least about ten steps.
_ACCURACY_SMOOTHING = 0.8


@dataclass
class Curriculum:
    """A curriculum holds the level, or stage of difficulty, that a run has reached.

    Checkpoints store these fields by name.

    Attributes:
        length: The length of the longest sequences to train on now.
        accuracy: The running mean of the accuracy at this level.
        steps_at_length: The number of steps taken at this level.
    """

    length: int
    accuracy: float = 0.0
    steps_at_length: int = 0

    def advance(self, accuracy: float, recipe: CurriculumRecipe, longest: int) -> None:
        """Counts one step, and moves to the next level if this one is mastered or has taken too long.

        A level is mastered when the running accuracy reaches the recipe's `curriculum_accuracy`. It has taken too long
        after `curriculum_patience` steps, unless that is 0.

        Args:
            accuracy: The model's accuracy in the step.
            recipe: The settings of the run, with `curriculum_accuracy` and `curriculum_patience`.
            longest: The length at which the curriculum ends.
        """
        self.accuracy = _ACCURACY_SMOOTHING * self.accuracy + (1 - _ACCURACY_SMOOTHING) * accuracy
        self.steps_at_length += 1
        is_mastered = self.accuracy >= recipe.curriculum_accuracy
        is_out_of_patience = self.steps_at_length == recipe.curriculum_patience
        if not (is_mastered or is_out_of_patience):
            return

        self.accuracy = 0.0
        self.steps_at_length = 0
        next_length = max(self.length + 1, int(_GROWTH * self.length))
        self.length = min(longest, next_length)

    def warn_if_short(self, longest: int) -> None:
        """Warns at the end of a run if the curriculum has not reached the length `longest`."""
        if self.length < longest:
            logger.warning(
                "The curriculum is at length %d of %d. More steps or a lower curriculum_patience take it further.",
                self.length,
                longest,
            )
