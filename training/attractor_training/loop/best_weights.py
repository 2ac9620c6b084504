"""Keeps the weights with the best validation score, and decides when a run has stopped improving."""

import math
from dataclasses import dataclass, field

import torch
from torch import Tensor

# These pace a run whose `eval_steps` is "auto". It validates as often as the most demanding of the first three asks. If
# validation is slow it does so less often, but at least `_FEWEST_VALIDATIONS` times.
_MOST_STEPS_BETWEEN_VALIDATIONS = 500
_VALIDATIONS_PER_RUN = 10
_VALIDATIONS_PER_EPOCH = 4
_FEWEST_VALIDATIONS = 4


def validation_interval(steps: int, epoch_steps: int | None, validation_steps: float) -> int:
    """Chooses the number of steps between validations for a run that keeps its best weights.

    A model begins to memorize its data within an epoch or two, so a long run on little data validates by the epoch.
    A large validation set is scored less often, so that it does not take longer than the training.

    Args:
        steps: The length of the run.
        epoch_steps: The number of steps in one epoch, if the data has an end.
        validation_steps: The number of training batches that the validation data would fill.

    Returns:
        The number of steps, which is at least 1.
    """
    interval = min(steps // _VALIDATIONS_PER_RUN, _MOST_STEPS_BETWEEN_VALIDATIONS)
    if epoch_steps:
        interval = min(interval, epoch_steps // _VALIDATIONS_PER_EPOCH)
    # The interval is at least as long as a validation, unless that would leave the run too few validations.
    affordable = min(math.ceil(validation_steps), steps // _FEWEST_VALIDATIONS)
    return max(1, interval, affordable)


@dataclass
class BestWeights:
    """The best validation of a run so far, with its weights. Checkpoints store these fields by name.

    The first validation is that of the model before any step.

    Attributes:
        first_error: The task's validation error before the first step. Lower is better.
        error: The lowest validation error so far.
        step: The step after which that error was measured.
        scores: All the scores of that validation.
        weights: Copies of the trained weights at that step, in the host's memory.
        validations_without_gain: The validations in a row that brought no gain. The run stops early when they reach
            the recipe's `early_stopping_patience`.
    """

    first_error: float = math.inf
    error: float = math.inf
    step: int = 0
    scores: dict[str, float] = field(default_factory=dict)
    weights: dict[str, Tensor] = field(default_factory=dict)
    validations_without_gain: int = 0

    @property
    def has_improved(self) -> bool:
        """Whether any validation was better than the one before the first step."""
        return self.error < self.first_error

    def consider(
        self, step: int, error: float, scores: dict[str, float], weights: dict[str, Tensor], has_unread_data: bool
    ) -> None:
        """Takes a validation, and keeps its weights unless it is worse than the best one.

        Args:
            step: The number of steps done.
            error: The task's validation error.
            scores: All the scores of the validation.
            weights: The trained weights, which are copied if they are kept.
            has_unread_data: Whether the run is still in its first epoch. New data and the falling learning rate are
                then still to come, so a validation counts against the patience only if it is no better than the one
                before the first step.
        """
        if math.isnan(error):
            error = math.inf
        if step == 0:
            self.first_error = error

        # Within the first epoch, a model that is better than it began may pause without using up the patience.
        is_on_a_plateau = has_unread_data and error < self.first_error
        if step == 0 or error < self.error or is_on_a_plateau:
            self.validations_without_gain = 0
        else:
            self.validations_without_gain += 1

        if error <= self.error:
            self.error = error
            self.step = step
            self.scores = scores
            self.weights = {name: weight.detach().to("cpu", copy=True) for name, weight in weights.items()}

    @torch.no_grad()
    def restore(self, weights: dict[str, Tensor]) -> None:
        """Copies the best weights into `weights`, which has the names that `consider` was given."""
        for name, weight in weights.items():
            weight.copy_(self.weights[name])
