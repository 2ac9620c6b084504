"""Decides when a run writes a checkpoint: every so many steps, every so many minutes, and when a signal stops it."""

import time
from collections.abc import Iterator
from contextlib import contextmanager

import torch
from accelerate import Accelerator

from ..recipes.schema import Recipe
from .checkpoints import Checkpoints
from .signals import caught_signals, slow_shutdown_warning
from .state import TrainingState
from .step_log import warn_above_progress_bar


class Autosaver:
    """Saves checkpoints between the steps of a run. Every process has one, and they decide together.

    Within `catching_signals`, call `begin_step` before each step and `save_if_due` after it.

    Args:
        recipe: The settings of the run, of which `save_steps`, `save_minutes` and `save_total_limit` matter here.
        accelerator: The device and the processes of the run.
        checkpoints: Where the checkpoints go.
        state: What a checkpoint holds.
    """

    def __init__(
        self, recipe: Recipe, accelerator: Accelerator, checkpoints: Checkpoints, state: TrainingState
    ) -> None:
        self._recipe = recipe
        self._accelerator = accelerator
        self._checkpoints = checkpoints
        self._state = state
        self._signals: list[int] = []
        self._saved_at = 0.0
        self._step_began_at = 0.0
        self._has_warned_of_slow_shutdown = False

    @contextmanager
    def catching_signals(self) -> Iterator[None]:
        """Within this, a signal lets the current step finish. Entering it starts the clock of `save_minutes`."""
        self._saved_at = time.monotonic()
        with caught_signals() as signals:
            self._signals = signals
            yield

    def begin_step(self) -> None:
        """Notes the time, in order to learn how long the run would need to stop."""
        self._step_began_at = time.monotonic()

    def save_if_due(self) -> int:
        """Writes a checkpoint if the schedule or a signal asks for one. Every process must call this.

        Returns:
            The number of the signal that asks the run to stop, or 0 if there is none.
        """
        progress = self._state.progress
        stop_signal, is_time_up = self._agree_with_other_processes()
        is_scheduled = is_time_up or progress.is_at_multiple_of(self._recipe.save_steps)
        # While steps are skipped for not being finite, a new checkpoint could push out the last sound one.
        if stop_signal or (is_scheduled and not progress.skipped_in_a_row):
            self._state.save(self._checkpoints, keep=self._recipe.save_total_limit)
            self._saved_at = time.monotonic()
            self._warn_of_slow_shutdown(self._saved_at - self._step_began_at)
        return stop_signal

    def _agree_with_other_processes(self) -> tuple[int, bool]:
        """Returns any process's stop signal, and whether `save_minutes` have passed for any process.

        A signal may reach only some processes, or reach them a step apart. Their clocks differ too.
        """
        stop_signal = self._signals[0] if self._signals else 0
        save_seconds = 60 * self._recipe.save_minutes
        is_time_up = 0 < save_seconds <= time.monotonic() - self._saved_at
        local_view = torch.tensor([[stop_signal, is_time_up]], device=self._accelerator.device)
        any_signal, is_any_time_up = self._accelerator.gather(local_view).amax(dim=0).tolist()
        return any_signal, bool(is_any_time_up)

    def _warn_of_slow_shutdown(self, seconds: float) -> None:
        """Warns once if a step and a save take longer than the launcher would wait after a signal.

        `seconds` is the time that they took. The launcher, torchrun, kills a run that has not stopped within its grace
        period.
        """
        warning = slow_shutdown_warning(seconds)
        if warning and not self._has_warned_of_slow_shutdown:
            self._has_warned_of_slow_shutdown = True
            warn_above_progress_bar(warning)

    def most_checkpoints(self) -> int:
        """Returns the largest number of checkpoints that will be on disk at once.

        An old checkpoint is deleted only once the next is complete, and a signal may always ask for one.
        """
        recipe = self._recipe
        most_kept = recipe.save_total_limit + 1
        if recipe.save_minutes:
            return most_kept
        total_steps = self._state.progress.total_steps(recipe)
        scheduled = total_steps // recipe.save_steps if recipe.save_steps else 0
        return max(1, min(scheduled, most_kept))


def least_checkpoint_bytes(recipe: Recipe, trained_parameters: int) -> int:
    """Returns a lower bound on the size of one checkpoint.

    A run uses this to check, before its first step, that the disk has room.

    Args:
        recipe: The settings of the run.
        trained_parameters: The number of parameters that training changes.

    Returns:
        The bytes of the weights, of one optimizer moment for each, and of the best weights if the run keeps them.
    """
    copies = 3 if recipe.keeps_best else 2
    return copies * torch.float32.itemsize * trained_parameters
