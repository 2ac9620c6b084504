"""Sends each step's metrics to `metrics.jsonl`, the trackers, the progress bar and the divergence monitor.

A tracker is a logger such as TensorBoard. The monitor warns when the loss blows up, or when the model loses what it had
learned.
"""

import logging
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from accelerate import Accelerator
from tqdm import tqdm

from attractor_eval.progress import progress_bar

from .divergence import DivergenceMonitor
from .run_folder import RunFolder

logger = logging.getLogger(__name__)

# The metrics that the progress bar shows if a step has them, with their labels there.
_BAR_LABELS = {
    "length": "length",
    "loss": "loss",
    "bits_per_byte": "bits/byte",
    "accuracy": "accuracy",
    "solver_iterations": "iterations",
}


def warn_above_progress_bar(message: str) -> None:
    """Logs `message` as a warning on a line of its own, so that the progress bar does not overwrite it."""
    with tqdm.external_write_mode(sys.stderr):
        logger.warning("%s", message)


class StepLog:
    """Records the metrics of a run. Every process has one, and only that of the main process writes anything.

    Args:
        accelerator: The processes and the trackers of the run.
        folder: The run's output folder.
        vocab_size: The number of classes that the model predicts, from which the loss of guessing follows.

    Attributes:
        monitor: Watches the loss for divergence. Only the main process's monitor sees any steps.
    """

    def __init__(self, accelerator: Accelerator, folder: RunFolder, vocab_size: int) -> None:
        self._accelerator = accelerator
        self._folder = folder
        self._bar: Any = None
        self.monitor = DivergenceMonitor(vocab_size)

    def replay(self, step: int) -> None:
        """Shows the monitor what was logged up to `step`, so that a resumed run is judged as an unbroken one is."""
        if self._accelerator.is_main_process:
            for metrics in self._folder.logged_metrics(step):
                self.monitor.observe(metrics)

    @contextmanager
    def progress_bar(self, step: int, total_steps: int) -> Iterator[None]:
        """Shows a progress bar that starts at `step` of `total_steps`. Call `record` only within this."""
        self._bar = progress_bar(total=total_steps, initial=step, desc="training", unit="step", mininterval=1)
        with self._bar:
            yield

    def record(self, metrics: dict[str, float], total_steps: int) -> None:
        """Records one step.

        Args:
            metrics: The step's metrics, including its number as `step`.
            total_steps: The length of the run, which changes from step to step if the budget is in FLOPs.
        """
        if self._accelerator.is_main_process:
            self._folder.append_metrics(metrics)
            warning = self.monitor.observe(metrics)
            if warning:
                warn_above_progress_bar(warning)
            tracked = {name: value for name, value in metrics.items() if name != "step"}
            self._accelerator.log(tracked, int(metrics["step"]))

        shown = {label: metrics[name] for name, label in _BAR_LABELS.items() if name in metrics}
        self._bar.total = total_steps
        self._bar.set_postfix(shown, refresh=False)
        self._bar.update()
