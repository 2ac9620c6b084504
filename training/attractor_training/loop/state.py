"""The state of a run that a checkpoint holds beside the model: progress, optimizers, data streams and best weights.

A task is the model together with its data, its loss and its validation. A stream is the sequence of batches that one
process reads. A sharded run (FSDP) splits the weights and the optimizers' state among the processes, and each process
saves its own part of that state.
"""

import math
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any, NamedTuple

from attractor_eval.processes import from_all_processes, on_main_process

from ..recipes.schema import Recipe
from .best_weights import BestWeights
from .checkpoints import SHARDS_FOLDER, Checkpoints
from .optimizer import Optimizers, put_tensors, take_tensors
from .shard_files import load_shards
from .sharding import is_sharded, local_part
from .task import Task


@dataclass
class Progress:
    """How far a run has come. Checkpoints store these fields by name.

    Attributes:
        step: The number of steps done, including skipped ones.
        items: The number of tokens, labels or puzzles that those steps covered, over all processes.
        skipped_steps: The number of steps that were not applied, because the loss or gradient was not finite.
        skipped_in_a_row: The number of such steps since the last one that was applied.
        seconds: The time spent in steps, without validation and saving.
        flops: The floating-point operations of all steps.
        step_flops: The floating-point operations of the last step.
        early_end: The step at which the run will end, if its task has asked to wind down.
    """

    step: int = 0
    items: int = 0
    skipped_steps: int = 0
    skipped_in_a_row: int = 0
    seconds: float = 0.0
    flops: float = 0.0
    step_flops: float = 0.0
    early_end: int | None = None

    def count_step(self, items: int, seconds: float, flops: float, was_skipped: bool) -> None:
        """Adds a step that has just ended.

        Args:
            items: The number of items in the step, over all processes.
            seconds: The time that the step took.
            flops: The floating-point operations of the step.
            was_skipped: Whether the step left the weights as they were.
        """
        self.step += 1
        self.items += items
        self.seconds += seconds
        self.step_flops = flops
        self.flops += flops
        if was_skipped:
            self.skipped_steps += 1
            self.skipped_in_a_row += 1
        else:
            self.skipped_in_a_row = 0

    def total_steps(self, recipe: Recipe) -> int:
        """Returns the length of a run of `recipe`. With a budget in FLOPs, this is an estimate that steps revise."""
        return self.early_end or recipe.steps_in_view(self.step, self.flops, self.step_flops)

    def wind_down(self, recipe: Recipe) -> None:
        """Shortens a run of `recipe` so that its cooldown begins now, unless it has begun already."""
        if recipe.cooldown_ratio < 1:
            self.early_end = min(self.total_steps(recipe), math.ceil(self.step / (1 - recipe.cooldown_ratio)))

    def is_at_multiple_of(self, interval: int) -> bool:
        """Tells whether something that happens every `interval` steps is due. An interval of 0 means never."""
        return interval > 0 and self.step % interval == 0


class ResumePoint(NamedTuple):
    """A checkpoint that has been opened.

    Attributes:
        folder: The checkpoint's folder.
        state: The dictionary that `TrainingState.save` wrote there.
    """

    folder: Path
    state: dict[str, Any]


class TrainingState:
    """Restores a run from a checkpoint, and saves it to one.

    Args:
        task: The task, which saves the model and its own place in the data.
        optimizers: The run's optimizers, whose state is loaded from `resume_point`.
        resume_point: The checkpoint to go on from, or None for a new run.

    Attributes:
        progress: How far the run has come.
        best: The best validation so far, with its weights.
        stream_states: What `Task.state` returned in each process when the checkpoint was saved. It is None if the
            stream of batches starts from its beginning.
    """

    def __init__(self, task: Task, optimizers: Optimizers, resume_point: ResumePoint | None) -> None:
        self._task = task
        self._optimizers = optimizers
        self.progress = Progress()
        self.best = BestWeights()
        self.stream_states: list[Any] | None = None
        if resume_point is not None:
            self._restore(resume_point)

    def _restore(self, resume_point: ResumePoint) -> None:
        """Loads the checkpoint's state. Either the run that saved it or this run may be sharded, or both."""
        state = resume_point.state
        self.progress = Progress(**state["progress"])
        self.best = BestWeights(**state["best"])
        self.stream_states = state["streams"]
        shards_folder = resume_point.folder / SHARDS_FOLDER
        if shards_folder.is_dir():
            put_tensors(state["optimizers"], load_shards(shards_folder, self._optimizers.shard_like_weight))
        self._optimizers.load_state_dict(state["optimizers"])

    def save(self, checkpoints: Checkpoints, keep: int) -> None:
        """Writes a checkpoint of the current step. Every process must call this.

        Args:
            checkpoints: The run's checkpoints.
            keep: The number of checkpoints to keep, including the new one.

        Raises:
            FloatingPointError: The weights are not finite.
            OSError: The checkpoint could not be written.
        """
        self.check_weights_are_finite()
        step = self.progress.step
        optimizer_state = self._optimizers.state_dict()
        if is_sharded(self._task.model):
            checkpoints.save_shards(step, take_tensors(optimizer_state))
        with self._task.gathered():  # Within this, the task's model is whole, even in a sharded run.
            state = {
                "progress": asdict(self.progress),
                "optimizers": optimizer_state,
                "streams": from_all_processes(self._task.state()),
                "best": vars(self.best),  # `asdict` would copy the weights.
            }
            on_main_process(lambda: checkpoints.save(step, self._task.save_checkpoint, state, keep))

    def check_weights_are_finite(self) -> None:
        """Refuses to go on with ruined weights. Every process must call this.

        Raises:
            FloatingPointError: A weight in any process is infinite or not a number.
        """
        are_finite_here = all(local_part(weight).isfinite().all() for weight in self._task.model.parameters())
        if not all(from_all_processes(are_finite_here)):
            raise FloatingPointError(
                f"The weights are not finite at step {self.progress.step}, so they were not saved. "
                "Start a new run with lower learning rates."
            )
