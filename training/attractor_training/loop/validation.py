"""Validates a model during its run, and keeps the best weights if the recipe asks for that.

A task is the model together with its data, its loss and its validation. The recipe holds the settings of the run.
Within `task.gathered()`, a model whose weights are split among the processes is whole in each of them.
"""

import logging
import time
from collections.abc import Iterator
from contextlib import contextmanager

from accelerate import Accelerator

from ..recipes.schema import Recipe
from .best_weights import BestWeights, validation_interval
from .state import Progress
from .task import Task

logger = logging.getLogger(__name__)

# What `eval_steps="auto"` means for a run that ends with its last weights.
_DEFAULT_EVAL_STEPS = 500


class Validator:
    """Decides when to validate, does so, and tells when the run should stop early.

    Args:
        task: The task, which computes the scores.
        recipe: The settings of the run.
        accelerator: The precision and the processes of the run.
        progress: The run's progress, which the loop keeps up to date.
        best: The best validation so far. It is updated only if the recipe keeps the best weights.
    """

    def __init__(
        self, task: Task, recipe: Recipe, accelerator: Accelerator, progress: Progress, best: BestWeights
    ) -> None:
        self._task = task
        self._recipe = recipe
        self._accelerator = accelerator
        self._progress = progress
        self.best = best

    def interval(self) -> int:
        """Returns the number of steps between validations, or 0 if the run validates only at its end."""
        total_steps = self._progress.total_steps(self._recipe)
        return steps_between_validations(self._recipe, total_steps, self._task.epoch_steps, self._task.validation_steps)

    def is_due(self) -> bool:
        """Tells whether a validation follows the step that has just ended. One always follows the last step."""
        is_last_step = self._progress.step == self._progress.total_steps(self._recipe)
        return is_last_step or self._progress.is_at_multiple_of(self.interval())

    def validate(self) -> dict[str, float]:
        """Scores the current weights, and lets them compete with the best ones. Every process must call this.

        Returns:
            The task's validation scores, by name.
        """
        task = self._task
        with task.gathered():
            with self._accelerator.autocast():
                scores = task.validate()
            if self._recipe.keeps_best:
                step = self._progress.step
                # In the first epoch, a pause in the gains does not count towards stopping early.
                has_unread_data = step < (task.epoch_steps or 0)
                self.best.consider(step, task.validation_error(scores), scores, task.trained_weights(), has_unread_data)
        return scores

    def validate_before_training(self) -> float:
        """Scores the model that the run begins with, and logs the result.

        Returns:
            The seconds that the validation took.
        """
        started = time.perf_counter()
        scores = self.validate()
        seconds = time.perf_counter() - started
        logger.info("Before training: %s.", _headline(scores))
        return seconds

    def has_run_out_of_patience(self) -> bool:
        """Tells whether `early_stopping_patience` validations in a row have brought no gain."""
        patience = self._recipe.early_stopping_patience
        return self._recipe.keeps_best and 0 < patience <= self.best.validations_without_gain

    def report_best(self) -> None:
        """Tells the user if the weights that will be saved are not those of the last step."""
        best = self.best
        if best.step == 0:
            logger.warning(
                "Every validation was worse than the one before training, so the saved model is the one that the run "
                "began with. Try more data, or lower learning rates."
            )
        elif best.step < self._progress.step:
            logger.info("Keeping the weights of step %d, which validated best: %s.", best.step, _headline(best.scores))

    @contextmanager
    def final_weights(self) -> Iterator[None]:
        """Within this, the task's model is unsharded and has the weights to save. No step may follow."""
        with self._task.gathered():
            if self._recipe.keeps_best:
                self.best.restore(self._task.trained_weights())
            yield


def steps_between_validations(recipe: Recipe, steps: int, epoch_steps: int | None, validation_steps: float) -> int:
    """Works out how often a run validates.

    With `eval_steps="auto"`, a run that keeps its best weights fits that to its length and to the size of its data.

    Args:
        recipe: The settings of the run.
        steps: The length of the run.
        epoch_steps: The number of steps in one epoch, if that is known.
        validation_steps: The number of training batches that the validation data would fill.

    Returns:
        The number of steps between validations, or 0 if the run validates only at its end.
    """
    if recipe.eval_steps != "auto":
        return recipe.eval_steps
    if not recipe.keeps_best:
        return _DEFAULT_EVAL_STEPS
    return validation_interval(steps, epoch_steps, validation_steps)


def _headline(scores: dict[str, float]) -> str:
    """Formats the main score of a validation, such as "loss 2.31"."""
    name = "loss" if "loss" in scores else "accuracy"
    return f"{name} {scores[name]:.4g}"
