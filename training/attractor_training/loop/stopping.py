"""Notes the signals with which people and schedulers stop a run, so that it can finish its step and save."""

import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager

_NAMES = ("SIGTERM", "SIGINT", "SIGUSR1", "SIGHUP")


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
