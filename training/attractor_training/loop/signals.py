"""Catches the signals with which people and schedulers stop a run, so that it can finish its step and save."""

import os
import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager

_STOP_SIGNAL_NAMES = ("SIGTERM", "SIGINT", "SIGUSR1", "SIGHUP")

# After it has passed a signal on, torchrun waits for a grace period and then kills the run.
_GRACE_VARIABLE = "TORCH_ELASTIC_SHUTDOWN_TIMEOUT"
_DEFAULT_GRACE_SECONDS = 30
# The user is warned once a step and a save take this share of the grace period.
_SAFE_SHARE_OF_GRACE = 0.8
# The warning advises three times the measured time as the grace period, and at least this much.
_LEAST_ADVISED_GRACE_SECONDS = 600


@contextmanager
def caught_signals() -> Iterator[list[int]]:
    """Within this, a stop signal is noted and does nothing else.

    A second signal does not abort the run either, because a launcher may pass one signal on twice.

    Yields:
        A list to which the number of each signal is appended as it arrives.
    """
    caught: list[int] = []

    def note_signal(number: int, _frame: object) -> None:
        """Handles a signal by recording its number."""
        caught.append(number)

    previous_handlers = {number: signal.signal(number, note_signal) for number in _stop_signals()}
    try:
        yield caught
    finally:
        for number, handler in previous_handlers.items():
            signal.signal(number, handler)


def _stop_signals() -> list[int]:
    """Lists the stop signals that this platform has and that this thread may handle.

    Python lets only the main thread set handlers. Under `nohup`, SIGHUP stays ignored, so the run outlives its
    terminal.
    """
    if threading.current_thread() is not threading.main_thread():
        return []
    names = [name for name in _STOP_SIGNAL_NAMES if hasattr(signal, name)]
    is_under_nohup = "SIGHUP" in names and signal.getsignal(signal.SIGHUP) is signal.SIG_IGN
    if is_under_nohup:
        names.remove("SIGHUP")
    return [getattr(signal, name) for name in names]


def slow_shutdown_warning(seconds: float) -> str | None:
    """Tells whether torchrun would kill the run after a signal, before its checkpoint is written.

    Args:
        seconds: The time that one step and one save took.

    Returns:
        A warning that says how to get more time, or None if there is time enough or torchrun is not in use.
    """
    grace_seconds = float(os.environ.get(_GRACE_VARIABLE, _DEFAULT_GRACE_SECONDS))
    is_under_torchrun = "TORCHELASTIC_RUN_ID" in os.environ
    if not is_under_torchrun or seconds < _SAFE_SHARE_OF_GRACE * grace_seconds:
        return None
    advised_seconds = max(_LEAST_ADVISED_GRACE_SECONDS, round(3 * seconds))
    return (
        f"A step and a save took {seconds:.0f} s, and torchrun kills a run {grace_seconds:.0f} s after a signal. The "
        f"steps since the last checkpoint would be lost. Launch with {_GRACE_VARIABLE}={advised_seconds}."
    )
