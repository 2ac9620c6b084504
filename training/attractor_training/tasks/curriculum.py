"""Lengthens a labelled task's sequences as the model masters them."""

from dataclasses import dataclass

from ..recipes.schema import SequenceRecipe

_GROWTH = 1.3
# The running accuracy starts from 0 at each length, so mastering one takes at least about ten steps.
_SMOOTHING = 0.8


@dataclass
class Curriculum:
    length: int
    accuracy: float = 0.0
    steps_at_length: int = 0

    def advance(self, accuracy: float, recipe: SequenceRecipe, longest: int) -> None:
        """After a step in which this share of the sequences had their last label right."""
        self.accuracy = _SMOOTHING * self.accuracy + (1 - _SMOOTHING) * accuracy
        self.steps_at_length += 1
        if self.accuracy >= recipe.curriculum_accuracy or self.steps_at_length == recipe.curriculum_patience:
            self.length = min(longest, max(self.length + 1, int(_GROWTH * self.length)))
            self.accuracy, self.steps_at_length = 0.0, 0
