"""The training loop, for any task and any number of processes.

`Loop.run` is the whole run, and `Loop._step` is one optimizer step. What happens between steps has a class each:
`Validator` scores the model and keeps its best weights, `StepLog` records metrics and watches for divergence, and
`Autosaver` writes checkpoints and stops the run on a signal.

A task is the model together with its data, its loss and its validation. The recipe holds the settings of the run. With
several processes, the model is either sharded among them (FSDP), or copied to each (DDP).
"""

import logging
import math
import time

import torch
from accelerate import Accelerator, DistributedDataParallelKwargs
from torch import nn

from attractor_data.errors import TrainingInterrupted

from ..recipes.schema import Recipe
from .accumulation import accumulate_gradients
from .autosave import Autosaver
from .description import compile_layers
from .optimizer import Optimizers
from .run_folder import RunFolder
from .sharding import full_tensor, is_sharded, shard
from .state import ResumePoint, TrainingState
from .step_log import StepLog, warn_above_progress_bar
from .task import Task
from .time_estimate import announce_duration, rehearse_step
from .validation import Validator

logger = logging.getLogger(__name__)


class Loop:
    """Trains a task's model, from its first step or from a checkpoint. Every process builds one.

    Args:
        task: The model with its data. When the run resumes, the task has already loaded the checkpoint's weights.
        recipe: The settings of the run.
        accelerator: The device, the precision and the processes of the run.
        folder: The run's output folder, which receives the metrics and the checkpoints.
        resume_point: The checkpoint to go on from, or None to start at the first step.

    Attributes:
        model: The task's model as training calls it: compiled, and sharded or wrapped for several processes.
        description: The parts of the model, as the task describes them.
        optimizers: The optimizers of the model's weights.
        progress: The steps, the items (tokens, labels or puzzles), the seconds and the FLOPs so far.
        validator: Scores the model, and holds its best weights.
        autosaver: Writes the checkpoints.
    """

    def __init__(
        self, task: Task, recipe: Recipe, accelerator: Accelerator, folder: RunFolder, resume_point: ResumePoint | None
    ) -> None:
        self.task = task
        self.recipe = recipe
        self.accelerator = accelerator
        self.description = task.describe()
        self.model = self._prepare_model()
        has_several_processes = accelerator.num_processes > 1
        self.optimizers = Optimizers(task.model, self.description, recipe, across_processes=has_several_processes)

        self._state = TrainingState(task, self.optimizers, resume_point)
        self.progress = self._state.progress
        self.validator = Validator(task, recipe, accelerator, self.progress, self._state.best)
        self.autosaver = Autosaver(recipe, accelerator, folder.checkpoints, self._state)
        self._log = StepLog(accelerator, folder, task.model.config.vocab_size)

    def _prepare_model(self) -> nn.Module:
        """Compiles the task's model if the recipe asks for that, and spreads it over the processes."""
        model = self.task.model.train()
        if self.recipe.torch_compile:
            compile_layers(self.description.blocks)
        if self.recipe.fsdp and self.accelerator.num_processes > 1:
            # Accelerate's own FSDP plugin silently becomes DDP on a CPU, and so could never be tested.
            shard(model, self.description.run_once, self.accelerator.device, self.recipe.fsdp_group_size)
            return model
        if self.description.may_have_unused_weights:
            # Otherwise the processes would wait for those weights' gradients.
            self.accelerator.ddp_handler = DistributedDataParallelKwargs(find_unused_parameters=True)
        return self.accelerator.prepare_model(model)

    def run(self) -> dict[str, float]:
        """Trains until the last step, or until validation stops improving.

        Returns:
            The validation scores of the weights that the run ends with, which are the best ones or the last ones.

        Raises:
            TrainingInterrupted: A signal stopped the run, and a checkpoint was saved.
            FloatingPointError: The weights are not finite, or the loss was not finite for too many steps in a row.
        """
        self._start()
        scores = None
        progress_bar = self._log.progress_bar(self.progress.step, self._total_steps())
        with self.autosaver.catching_signals(), progress_bar:
            while not self._is_over():
                self.autosaver.begin_step()
                metrics = self._step()
                if self.validator.is_due():
                    scores = self.validator.validate()
                    metrics |= {f"eval_{name}": value for name, value in scores.items()}
                self._log.record(metrics, self._total_steps())
                self._check_skipped_steps()

                stop_signal = self.autosaver.save_if_due()
                if stop_signal and not self._is_over():
                    step = self.progress.step
                    warn_above_progress_bar(f"Stopped and saved at step {step}. Run the same command to resume.")
                    raise TrainingInterrupted(stop_signal)

        if self.progress.step < self._total_steps():
            logger.info(
                "Stopped at step %d of %d, as validation no longer improves.", self.progress.step, self._total_steps()
            )
        if self.recipe.keeps_best:
            self.validator.report_best()
            return self.validator.best.scores
        self._state.check_weights_are_finite()
        return scores or self.validator.validate()

    def _start(self) -> None:
        """Opens the stream of batches. A new fine-tuning run also scores its model, and says how long it will take.

        The divergence monitor first sees the steps that were logged before a resume. A rehearsal is a forward and
        backward pass on the next micro-batch that changes no weights. It times a step, and it also prepares DDP.
        """
        self._log.replay(self.progress.step)
        validates_first = self.progress.step == 0 and (self.recipe.starts_trained or self.recipe.keeps_best)

        # DDP regroups the gradients after its first backward pass, which changes how their sums round. With that pass
        # spent on a rehearsal, whose gradient is thrown away, a resumed run rounds as an unbroken one does.
        uses_ddp = self.accelerator.num_processes > 1 and not is_sharded(self.model)
        step_seconds = 0.0
        if validates_first or uses_ddp:
            # On a GPU or with a compiler, the first call loads or compiles kernels, and would spoil the estimate.
            warms_up = validates_first and (self.accelerator.device.type != "cpu" or self.recipe.torch_compile)
            step_seconds = rehearse_step(self.accelerator, self.model, self.task, self._state.stream_states, warms_up)

        self.task.start(self._state.stream_states)
        if validates_first:
            validation_seconds = self.validator.validate_before_training()
            announce_duration(self.recipe, step_seconds, validation_seconds, self.validator.interval())

    def _step(self) -> dict[str, float]:
        """Takes one optimizer step, and returns its line of metrics."""
        recipe = self.recipe
        progress = self.progress
        started = time.perf_counter()
        self.optimizers.total_steps = self._total_steps()
        # Seeding every step afresh leaves no random state for a checkpoint to carry.
        torch.manual_seed(hash((recipe.seed, progress.step, self.accelerator.process_index)))

        # Compute the gradient, and clip it.
        batch = self.task.next_batch()
        totals = accumulate_gradients(self.accelerator, self.model, self.task, batch)
        max_norm = recipe.max_grad_norm or math.inf
        grad_norm = float(full_tensor(nn.utils.clip_grad_norm_(self.model.parameters(), max_norm)))

        # Update the weights, unless that would ruin them.
        learning_rate = recipe.learning_rate * self.optimizers.learning_rate_factor(progress.step)
        is_finite = math.isfinite(totals["loss"]) and math.isfinite(grad_norm)
        if is_finite:
            self.optimizers.step(progress.step)
        else:
            warn_above_progress_bar(f"Skipping step {progress.step + 1}: its loss or gradient is not finite.")
        self.model.zero_grad()
        self.task.finish_step(progress.step + 1)
        seconds = time.perf_counter() - started

        # Count the step, and let the task react to how it went.
        items = totals["items"]
        task_metrics = self.task.metrics(totals)
        step_flops = items * self.description.flops(task_metrics)
        progress.count_step(int(items), seconds, step_flops, was_skipped=not is_finite)
        self.task.observe(task_metrics)
        if self.task.should_wind_down:
            progress.wind_down(recipe)
        return {
            "step": progress.step,
            "loss": totals["loss"] / max(1, items),
            **task_metrics,
            "flops": progress.flops,
            self.task.item_name: progress.items,
            f"{self.task.item_name}_per_second": items / seconds,
            "learning_rate": learning_rate,
            "grad_norm": grad_norm,
            "skipped_steps": progress.skipped_steps,
        }

    def divergence(self, scores: dict[str, float]) -> str | None:
        """Tells whether the finished run has diverged. Only the main process has seen the whole log.

        Args:
            scores: What `run` returned.

        Returns:
            The reason as a clause, or None if the run is sound. A run that keeps better weights than it began with is
            sound, whatever happened after them.
        """
        if self.recipe.keeps_best and self.validator.best.has_improved:
            return None
        return self._log.monitor.final_verdict(scores)

    def _total_steps(self) -> int:
        """Returns the length of the run, as far as it is known now.

        If the run's budget is in FLOPs, this is an estimate that changes with the cost of the last step.
        """
        return self.progress.total_steps(self.recipe)

    def _is_over(self) -> bool:
        """Tells whether the run has taken its last step, or should stop early."""
        return self.progress.step >= self._total_steps() or self.validator.has_run_out_of_patience()

    def _check_skipped_steps(self) -> None:
        """Gives up on a run whose steps have been skipped too often in a row.

        A step is skipped if its loss or gradient is not finite. Giving up raises `FloatingPointError`.
        """
        if self.progress.skipped_in_a_row >= self.recipe.max_skipped_steps:
            raise FloatingPointError(
                f"The loss or gradient was not finite for {self.progress.skipped_in_a_row} steps in a row, up to "
                f"step {self.progress.step}. None of them was applied. Start a new run with lower learning rates."
            )
