"""The training loop, for any task and any number of processes."""

import logging
import math
import signal
import threading
import time
from collections import defaultdict
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from dataclasses import asdict, dataclass
from pathlib import Path

import torch
from accelerate import Accelerator
from torch import Tensor, nn

from attractor_data.errors import TrainingInterrupted
from attractor_eval.processes import from_all_processes, progress_bar

from ..recipes.schema import Recipe
from .checkpoints import load_state
from .optimizer import Optimizers
from .run_folder import RunFolder
from .task import Batch, Task

logger = logging.getLogger(__name__)

_ON_THE_BAR = {
    "length": "length",
    "loss": "loss",
    "bits_per_byte": "bits/byte",
    "accuracy": "accuracy",
    "solver_iterations": "iterations",
}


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
    items = accelerator.reduce(torch.tensor(batch.items, device=accelerator.device), "sum")
    sums: dict[str, Tensor] = defaultdict(lambda: torch.zeros((), device=accelerator.device))
    for index, micro_batch in enumerate(batch.micro_batches, 1):
        with nullcontext() if index == len(batch.micro_batches) else accelerator.no_sync(model):
            loss, statistics = task.loss(model, micro_batch)
            # DDP averages over processes, which may hold unequal numbers of items.
            accelerator.backward(loss * (accelerator.num_processes / items.clamp_min(1)))
        for name, value in {"loss": loss.detach(), **statistics}.items():
            sums[name] += value.sum()
    for name, count in batch.totals.items():
        sums[name] += count
    totals = accelerator.reduce(torch.stack(list(sums.values())), "sum").tolist()
    return {"items": int(items), **dict(zip(sums, totals, strict=True))}


@contextmanager
def _caught_signals() -> Iterator[list[int]]:
    """Notes SIGTERM and Ctrl-C, so that the step can finish. A launcher may pass one on twice, so none aborts."""
    caught: list[int] = []
    numbers = (signal.SIGTERM, signal.SIGINT) if threading.current_thread() is threading.main_thread() else ()
    before = {number: signal.signal(number, lambda received, _: caught.append(received)) for number in numbers}
    try:
        yield caught
    finally:
        for number, handler in before.items():
            signal.signal(number, handler)


class Loop:
    def __init__(
        self, task: Task, recipe: Recipe, accelerator: Accelerator, folder: RunFolder, checkpoint: Path | None
    ) -> None:
        self.task, self.recipe, self.accelerator, self.folder = task, recipe, accelerator, folder
        self.model = accelerator.prepare_model(task.model.train())
        self.optimizers = Optimizers(task.model, recipe)
        self.progress = Progress()
        state = load_state(checkpoint) if checkpoint else None
        if state:
            self.progress = Progress(**state["progress"])
            self.optimizers.load_state_dict(state["optimizers"])
        self._stream_states = state["streams"] if state else None

    def run(self) -> dict[str, float]:
        """Trains to the recipe's last step, and returns the validation scores there."""
        recipe, progress = self.recipe, self.progress
        self._settle_buckets()
        self.task.start(self._stream_states)
        scores = None
        bar = progress_bar(total=self._steps(), initial=progress.step, desc="training", unit="step", mininterval=1)
        with _caught_signals() as caught, bar:
            while progress.step < self._steps():
                metrics = self._step()
                bar.total = self._steps()
                if progress.step == self._steps() or self._due(recipe.eval_steps):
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
                stop = self._agreed_signal(caught)
                if stop or (self._due(recipe.save_steps) and not progress.skipped_in_a_row):
                    self._save_checkpoint()
                if stop and progress.step < self._steps():
                    logger.warning("Stopped and saved at step %d. Run the same command to resume.", progress.step)
                    raise TrainingInterrupted(stop)
        self.check_weights()
        return scores or self._validate()

    def _steps(self) -> int:
        return self.recipe.steps_in_view(self.progress.step, self.progress.flops, self.progress.step_flops)

    def _step(self) -> dict[str, float]:
        progress, started = self.progress, time.perf_counter()
        self.optimizers.steps = self._steps()
        # Seeding each step afresh leaves no generator state for a checkpoint to carry.
        torch.manual_seed(hash((self.recipe.seed, progress.step, self.accelerator.process_index)))
        totals = accumulate_gradients(self.accelerator, self.model, self.task, self.task.next_batch())
        norm = float(nn.utils.clip_grad_norm_(self.model.parameters(), self.recipe.max_grad_norm or math.inf))
        learning_rate = self.recipe.learning_rate * self.optimizers.rate_share(progress.step)
        if math.isfinite(totals["loss"]) and math.isfinite(norm):
            self.optimizers.step(progress.step)
            progress.skipped_in_a_row = 0
        else:
            logger.warning("Skipping step %d: its loss or gradient is not finite.", progress.step + 1)
            progress.skipped_steps += 1
            progress.skipped_in_a_row += 1
        self.model.zero_grad()
        self.task.finish_step(progress.step + 1)

        seconds = time.perf_counter() - started
        progress.step += 1
        progress.items += int(totals["items"])
        progress.seconds += seconds
        metrics = self.task.metrics(totals)
        progress.step_flops = totals["items"] * self.task.flops(metrics)
        progress.flops += progress.step_flops
        self.task.observe(metrics)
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

    def _settle_buckets(self) -> None:
        """DDP regroups gradients after its first backward pass, which changes how sums over processes round.

        A pass that is thrown away gets that over with, so that a resumed run rounds as an unbroken one does.
        """
        if self.accelerator.num_processes > 1:
            self.task.start(self._stream_states)
            batch = self.task.next_batch()
            accumulate_gradients(
                self.accelerator, self.model, self.task, batch._replace(micro_batches=batch.micro_batches[:1])
            )
            self.model.zero_grad()
            self.task.close()

    def _due(self, interval: int) -> bool:
        return interval > 0 and self.progress.step % interval == 0

    def _agreed_signal(self, caught: list[int]) -> int:
        """A signal may reach only some processes, or reach them a step apart."""
        own = torch.tensor([caught[0] if caught else 0], device=self.accelerator.device)
        return int(self.accelerator.gather(own).max())

    def _validate(self) -> dict[str, float]:
        with self.accelerator.autocast():
            return self.task.validate()

    def _log(self, metrics: dict[str, float]) -> None:
        if self.accelerator.is_main_process:
            self.folder.log(metrics)
            self.accelerator.log({name: value for name, value in metrics.items() if name != "step"}, self.progress.step)

    def check_weights(self) -> None:
        if not all(weight.isfinite().all() for weight in self.model.parameters()):
            raise FloatingPointError(
                f"The weights are not finite at step {self.progress.step}, so they were not saved. "
                "Start a new run with lower learning rates."
            )

    def _save_checkpoint(self) -> None:
        self.check_weights()
        streams = from_all_processes(self.task.state())
        if self.accelerator.is_main_process:
            state = {"progress": asdict(self.progress), "optimizers": self.optimizers.state_dict(), "streams": streams}
            self.folder.checkpoints.save(self.progress.step, self.task.save, state, self.recipe.save_total_limit)
        self.accelerator.wait_for_everyone()
