"""The training loop, for any task and any number of processes."""

import logging
import math
import sys
import time
from collections import defaultdict
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from dataclasses import asdict, dataclass
from functools import partial
from pathlib import Path
from typing import Any

import torch
from accelerate import Accelerator
from torch import Tensor, nn
from tqdm import tqdm

from attractor_data.errors import TrainingInterrupted
from attractor_eval.processes import from_all_processes, on_main_process, progress_bar

from ..recipes.costs import duration
from ..recipes.schema import Recipe
from .best_weights import BestWeights, validation_interval
from .checkpoints import SHARDS, load_state
from .counters import seconds_of
from .description import compile_layers
from .divergence import Watch
from .optimizer import Optimizers, put_tensors, take_tensors
from .run_folder import RunFolder
from .shard_files import load_shards
from .sharding import is_sharded, own_part, plan_backward, shard, whole
from .stopping import caught_signals, too_slow_to_stop
from .task import Batch, Task

logger = logging.getLogger(__name__)

_USUAL_EVAL_STEPS = 500
_ON_THE_BAR = {
    "length": "length",
    "loss": "loss",
    "bits_per_byte": "bits/byte",
    "accuracy": "accuracy",
    "solver_iterations": "iterations",
}


def _warn(message: str, *values: Any) -> None:
    """On a line of its own, above the progress bar."""
    with tqdm.external_write_mode(sys.stderr):
        logger.warning(message, *values)


def _headline(scores: dict[str, float]) -> str:
    name = "loss" if "loss" in scores else "accuracy"
    return f"{name} {scores[name]:.4g}"


@dataclass
class Progress:
    step: int = 0
    items: int = 0
    skipped_steps: int = 0
    skipped_in_a_row: int = 0
    seconds: float = 0.0
    flops: float = 0.0
    step_flops: float = 0.0  # of the last step


def accumulate_gradients(accelerator: Accelerator, model: nn.Module, task: Task, batch: Batch) -> dict[str, float]:
    """Leaves in `.grad` the gradient of the mean loss over all processes' items. Returns the step's totals."""
    device, own = accelerator.device, len(batch.micro_batches)
    counts = accelerator.gather(torch.tensor([[batch.items, own]], device=device))
    items, sharded = counts[:, 0].sum(), is_sharded(model)
    # Sharded layers are gathered for each micro-batch, so a process with fewer repeats its last, at no weight.
    passes = int(counts[:, 1].max()) if sharded else own
    sums: dict[str, Tensor] = defaultdict(lambda: torch.zeros((), device=device))
    for index in range(1, passes + 1):
        if sharded:
            plan_backward(model, last=index == passes)
        with nullcontext() if sharded or index == passes else accelerator.no_sync(model):
            with accelerator.autocast() if sharded else nullcontext():
                loss, statistics = task.loss(model, batch.micro_batches[min(index, own) - 1])
            # Gradients are averaged over processes, which may hold unequal numbers of items.
            accelerator.backward(loss * ((index <= own) * accelerator.num_processes / items.clamp_min(1)))
        for name, value in ({"loss": loss.detach(), **statistics} if index <= own else {}).items():
            sums[name] += value.sum()
    for name, count in batch.totals.items():
        sums[name] += count
    totals = accelerator.reduce(torch.stack(list(sums.values())), "sum").tolist()
    return {"items": int(items), **dict(zip(sums, totals, strict=True))}


class Loop:
    def __init__(
        self, task: Task, recipe: Recipe, accelerator: Accelerator, folder: RunFolder, checkpoint: Path | None
    ) -> None:
        self.task, self.recipe, self.accelerator, self.folder = task, recipe, accelerator, folder
        self.model: nn.Module = task.model.train()
        self.description = parts = task.describe()
        if recipe.torch_compile:
            compile_layers(parts.blocks)
        if recipe.fsdp and accelerator.num_processes > 1:
            # Not through Accelerate, whose plugin silently becomes DDP on a CPU and so could never be tested.
            shard(self.model, parts.run_once, accelerator.device, recipe.fsdp_group_size)
        else:
            self.model = accelerator.prepare_model(self.model)
        self.optimizers = Optimizers(task.model, parts, recipe, across_processes=accelerator.num_processes > 1)
        self.progress = Progress()
        state = load_state(checkpoint) if checkpoint else None
        self.best = BestWeights(**state.get("best", {})) if state else BestWeights()
        if checkpoint and state:
            self.progress = Progress(**state["progress"])
            if (checkpoint / SHARDS).is_dir():
                put_tensors(state["optimizers"], load_shards(checkpoint / SHARDS, self.optimizers.placed))
            self.optimizers.load_state_dict(state["optimizers"])
        self._stream_states = state["streams"] if state else None
        self.watch = Watch(task.model.config.vocab_size)  # only the first process's has seen the whole run
        self._is_too_slow_to_stop = False

    def run(self) -> dict[str, float]:
        """Trains until the last step, or until validation stops improving, and returns the scores of the result."""
        recipe, progress = self.recipe, self.progress
        for row in self.folder.logged(progress.step) if self.accelerator.is_main_process else ():
            self.watch.observe(row)
        step_seconds = self._rehearse()
        self.task.start(self._stream_states)
        if not progress.step and (recipe.starts_trained or recipe.keeps_best):
            self._validate_the_start(step_seconds)
        scores, saved_at = None, time.monotonic()
        bar = progress_bar(total=self._steps(), initial=progress.step, desc="training", unit="step", mininterval=1)
        with caught_signals() as caught, bar:
            while not self._is_over():
                began, metrics = time.monotonic(), self._step()
                bar.total = self._steps()
                if progress.step == self._steps() or self._due(self._eval_steps()):
                    scores = self._validate()
                    metrics |= {f"eval_{name}": value for name, value in scores.items()}
                self._log(metrics)
                bar.set_postfix({label: metrics[n] for n, label in _ON_THE_BAR.items() if n in metrics}, refresh=False)
                bar.update()

                if progress.skipped_in_a_row >= recipe.max_skipped_steps:
                    raise FloatingPointError(
                        f"The loss or gradient was not finite for {progress.skipped_in_a_row} steps in a row, up to "
                        f"step {progress.step}. None of them was applied. Start a new run with lower learning rates."
                    )
                overdue = 0 < 60 * recipe.save_minutes <= time.monotonic() - saved_at
                stop, overdue = self._agreed(caught[0] if caught else 0, overdue)
                if stop or ((overdue or self._due(recipe.save_steps)) and not progress.skipped_in_a_row):
                    self._save_checkpoint()
                    saved_at = time.monotonic()
                    if not self._is_too_slow_to_stop and (warning := too_slow_to_stop(saved_at - began)):
                        self._is_too_slow_to_stop = True
                        _warn("%s", warning)
                if stop and not self._is_over():
                    _warn("Stopped and saved at step %d. Run the same command to resume.", progress.step)
                    raise TrainingInterrupted(stop)
        if progress.step < self._steps():
            logger.info("Stopped at step %d of %d, as validation no longer improves.", progress.step, self._steps())
        if recipe.keeps_best:
            self._report_the_best()
            return self.best.scores
        self.check_weights()
        return scores or self._validate()

    def validate_a_stopped_run(self) -> None:
        """Lets the weights at which a signal stopped the run compete with the best ones.

        The checkpoint has been written without this validation, so the resumed run goes on as an unbroken one would.
        """
        self._validate()

    @contextmanager
    def chosen_model(self) -> Iterator[None]:
        """Within this, the task's model is whole and has the weights to save. No step may follow it."""
        with self.task.gathered():
            if self.recipe.keeps_best:
                self.best.restore(self.task.trained_weights())
            yield

    def fault(self, scores: dict[str, float]) -> str | None:
        """Returns why the finished run has diverged, or None. What followed the weights that it kept does not count."""
        has_improved = self.recipe.keeps_best and self.best.error < self.best.first_error
        return None if has_improved else self.watch.fault(scores)

    def _is_over(self) -> bool:
        patience = self.recipe.early_stopping_patience if self.recipe.keeps_best else 0
        return self.progress.step >= self._steps() or 0 < patience <= self.best.validations_without_gain

    def _eval_steps(self) -> int:
        if self.recipe.eval_steps != "auto":
            return self.recipe.eval_steps
        if not self.recipe.keeps_best:
            return _USUAL_EVAL_STEPS
        return validation_interval(self._steps(), self.task.epoch_steps, self.task.validation_steps)

    def _validate_the_start(self, step_seconds: float) -> None:
        """Scores the model before its first step, and says how long the run will take."""
        started = time.perf_counter()
        scores = self._validate()
        validation_seconds = time.perf_counter() - started
        logger.info("Before training: %s.", _headline(scores))
        if getattr(self.recipe, "train_flops", None):  # The number of steps is not known yet.
            return
        steps = self._steps()
        validations = math.ceil(steps / (self._eval_steps() or steps))
        seconds = steps * step_seconds + validations * validation_seconds
        may_stop = self.recipe.keeps_best and self.recipe.early_stopping_patience
        sooner = ", or less if validation stops improving" if may_stop else ""
        logger.info("Training for %s step(s) will take about %s%s.", f"{steps:,}", duration(seconds), sooner)
        if self.recipe.keeps_best:
            logger.info("Ctrl-C saves the best model so far.")

    def _report_the_best(self) -> None:
        best = self.best
        if best.step == 0:
            logger.warning(
                "Every validation was worse than the one before training, so the saved model is the one that the run "
                "began with. Try more data, or lower learning rates."
            )
        elif best.step < self.progress.step:
            logger.info("Keeping the weights of step %d, which validated best: %s.", best.step, _headline(best.scores))

    def checkpoint_bytes(self) -> int:
        """At least: the trained weights, and one moment for each, and any copy of the best weights."""
        return (12 if self.recipe.keeps_best else 8) * self.task.model.num_parameters(only_trainable=True)

    def most_checkpoints(self) -> int:
        """An old one goes only once the next is whole. A signal may always ask for one."""
        recipe = self.recipe
        planned = math.inf if recipe.save_minutes else self._steps() // (recipe.save_steps or math.inf)
        return int(max(1, min(planned, recipe.save_total_limit + 1)))

    def _steps(self) -> int:
        return self.recipe.steps_in_view(self.progress.step, self.progress.flops, self.progress.step_flops)

    def _step(self) -> dict[str, float]:
        progress, started = self.progress, time.perf_counter()
        self.optimizers.steps = self._steps()
        # Seeding each step afresh leaves no generator state for a checkpoint to carry.
        torch.manual_seed(hash((self.recipe.seed, progress.step, self.accelerator.process_index)))
        totals = accumulate_gradients(self.accelerator, self.model, self.task, self.task.next_batch())
        norm = float(whole(nn.utils.clip_grad_norm_(self.model.parameters(), self.recipe.max_grad_norm or math.inf)))
        learning_rate = self.recipe.learning_rate * self.optimizers.rate_share(progress.step)
        if math.isfinite(totals["loss"]) and math.isfinite(norm):
            self.optimizers.step(progress.step)
            progress.skipped_in_a_row = 0
        else:
            _warn("Skipping step %d: its loss or gradient is not finite.", progress.step + 1)
            progress.skipped_steps += 1
            progress.skipped_in_a_row += 1
        self.model.zero_grad()
        self.task.finish_step(progress.step + 1)

        seconds = time.perf_counter() - started
        progress.step += 1
        progress.items += int(totals["items"])
        progress.seconds += seconds
        metrics = self.task.metrics(totals)
        progress.step_flops = totals["items"] * self.description.flops(metrics)
        progress.flops += progress.step_flops
        self.task.observe(metrics | {"run_share": self.recipe.share_done(progress.step, progress.flops)})
        return {
            "step": progress.step,
            "loss": totals["loss"] / max(1, totals["items"]),
            **metrics,
            "flops": progress.flops,
            self.task.item_name: progress.items,
            f"{self.task.item_name}_per_second": totals["items"] / seconds,
            "learning_rate": learning_rate,
            "grad_norm": norm,
            "skipped_steps": progress.skipped_steps,
        }

    def _rehearse(self) -> float:
        """Takes the gradient of one micro-batch and throws it away, where that is of use. Returns a step's seconds.

        It times a run that says in advance how long it will take. And DDP regroups gradients after its first backward
        pass, which changes how sums over processes round: with that over, a resumed run rounds as an unbroken one does.
        """
        recipe = self.recipe
        device = self.accelerator.device
        is_timed = not self.progress.step and (recipe.starts_trained or recipe.keeps_best)
        uses_ddp = self.accelerator.num_processes > 1 and not is_sharded(self.model)
        if not (is_timed or uses_ddp):
            return 0.0

        self.task.start(self._stream_states)
        batch = self.task.next_batch()
        first_part = batch._replace(micro_batches=batch.micro_batches[:1])
        rehearsal = partial(accumulate_gradients, self.accelerator, self.model, self.task, first_part)
        if is_timed and (device.type != "cpu" or recipe.torch_compile):
            seconds_of(rehearsal, device)  # The first call loads or compiles kernels.
        seconds = seconds_of(rehearsal, device)
        self.model.zero_grad()
        self.task.close()
        return seconds * len(batch.micro_batches)

    def _due(self, interval: int) -> bool:
        return interval > 0 and self.progress.step % interval == 0

    def _agreed(self, signal_number: int, overdue: bool) -> tuple[int, bool]:
        """A signal may reach only some processes, or reach them a step apart. Their clocks differ too."""
        own = torch.tensor([[signal_number, overdue]], device=self.accelerator.device)
        signal_number, anyone_overdue = self.accelerator.gather(own).amax(dim=0).tolist()
        return signal_number, bool(anyone_overdue)

    def _validate(self) -> dict[str, float]:
        with self.task.gathered():
            with self.accelerator.autocast():
                scores = self.task.validate()
            if self.recipe.keeps_best:
                step = self.progress.step
                has_unread_data = step < (self.task.epoch_steps or 0)
                error = self.task.validation_error(scores)
                self.best.consider(step, error, scores, self.task.trained_weights(), has_unread_data)
        return scores

    def _log(self, metrics: dict[str, float]) -> None:
        if self.accelerator.is_main_process:
            self.folder.log(metrics)
            if warning := self.watch.observe(metrics):
                _warn("%s", warning)
            self.accelerator.log({name: value for name, value in metrics.items() if name != "step"}, self.progress.step)

    def check_weights(self) -> None:
        if not all(from_all_processes(all(own_part(w).isfinite().all() for w in self.model.parameters()))):
            raise FloatingPointError(
                f"The weights are not finite at step {self.progress.step}, so they were not saved. "
                "Start a new run with lower learning rates."
            )

    def _save_checkpoint(self) -> None:
        self.check_weights()
        checkpoints, step, optimizers = self.folder.checkpoints, self.progress.step, self.optimizers.state_dict()
        if is_sharded(self.model):
            checkpoints.save_shards(step, take_tensors(optimizers))
        with self.task.gathered():
            streams = from_all_processes(self.task.state())
            state = {"progress": asdict(self.progress), "optimizers": optimizers, "streams": streams}
            state["best"] = vars(self.best)
            on_main_process(
                lambda: checkpoints.save(step, self.task.save_checkpoint, state, self.recipe.save_total_limit)
            )
