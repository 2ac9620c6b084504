"""Notes the signals with which people and schedulers stop a run, so that it can finish its step and save."""

import os
import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager

_NAMES = ("SIGTERM", "SIGINT", "SIGUSR1", "SIGHUP")
_GRACE, _USUAL_GRACE_SECONDS = "TORCH_ELASTIC_SHUTDOWN_TIMEOUT", 30


def too_slow_to_stop(seconds: float) -> str | None:
    """A warning, if torchrun would kill a run that needs this long for a step and a save."""
    grace = float(os.environ.get(_GRACE, _USUAL_GRACE_SECONDS))
    if "TORCHELASTIC_RUN_ID" not in os.environ or seconds < 0.8 * grace:
        return None
    return (
        f"A step and a save took {seconds:.0f} s, and torchrun kills a run {grace:.0f} s after a signal. The steps "
        f"since the last checkpoint would be lost. Launch with {_GRACE}={max(600, round(3 * seconds))}."
    )


def _stopping_signals() -> list[int]:
    if threading.current_thread() is not threading.main_thread():
        return []
    names = [name for name in _NAMES if hasattr(signal, name)]
    if "SIGHUP" in names and signal.getsignal(signal.SIGHUP) is signal.SIG_IGN:  # under nohup
        names.remove("SIGHUP")
    return [getattr(signal, name) for name in names]


@contextmanager
def caught_signals() -> Iterator[list[int]]:
    """A launcher may pass a signal on twice, so none aborts."""
    caught: list[int] = []
    before = {
        number: signal.signal(number, lambda received, _: caught.append(received)) for number in _stopping_signals()
    }
    try:
        yield caught
    finally:
        for number, handler in before.items():
            signal.signal(number, handler)
