"""Times a trial step that changes no weights before a run begins, and tells the user how long the run will take.

A task is the model together with its data, its loss and its validation. A micro-batch is the part of a step's batch
that one process runs through the model at once.
"""

import logging
import math
from functools import partial
from typing import Any

from accelerate import Accelerator
from torch import nn

from ..recipes.costs import format_duration
from ..recipes.schema import Recipe
from .accumulation import accumulate_gradients
from .counters import seconds_of
from .task import Task

logger = logging.getLogger(__name__)


def rehearse_step(
    accelerator: Accelerator, model: nn.Module, task: Task, stream_states: list[Any] | None, warms_up: bool
) -> float:
    """Takes the gradient of the next step's first micro-batch, and throws it away. Every process must call this.

    The task's stream of batches is opened and closed again, so the run itself still gets the same batch.

    Args:
        accelerator: The device, the precision and the processes of the run.
        model: The task's model as training calls it.
        task: The task, whose stream must not be open.
        stream_states: Each process's place in the data, from a checkpoint, or None to start at the beginning.
        warms_up: Whether to take the gradient once more beforehand, so that loading or compiling kernels is not timed.

    Returns:
        An estimate of the seconds of a whole step.
    """
    task.start(stream_states)
    batch = task.next_batch()
    shortened_batch = batch._replace(micro_batches=batch.micro_batches[:1])
    take_gradient = partial(accumulate_gradients, accelerator, model, task, shortened_batch)
    if warms_up:
        seconds_of(take_gradient, accelerator.device)
    micro_batch_seconds = seconds_of(take_gradient, accelerator.device)
    model.zero_grad()
    task.close()
    return micro_batch_seconds * len(batch.micro_batches)


def announce_duration(recipe: Recipe, step_seconds: float, validation_seconds: float, eval_steps: int) -> None:
    """Logs how long a new run will take. With a budget in FLOPs the steps are not known yet, and nothing is logged.

    Args:
        recipe: The settings of the run.
        step_seconds: The time of one step.
        validation_seconds: The time of one validation.
        eval_steps: The number of steps between validations, or 0 if there is only one at the end.
    """
    if getattr(recipe, "train_flops", None):
        return
    steps = recipe.steps
    validations = math.ceil(steps / eval_steps) if eval_steps else 1
    seconds = steps * step_seconds + validations * validation_seconds
    may_stop_early = recipe.keeps_best and recipe.early_stopping_patience
    caveat = ", or less if validation stops improving" if may_stop_early else ""
    logger.info("Training for %s step(s) will take about %s%s.", f"{steps:,}", format_duration(seconds), caveat)
    if recipe.keeps_best:
        logger.info("Ctrl-C saves the best model so far.")
