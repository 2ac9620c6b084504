"""How a command ends on bad input: one message, a non-zero exit, no traceback. Imports nothing heavy."""

import importlib
import os
import signal
import sys
from collections.abc import Callable
from types import ModuleType

from .terminal import guard_the_last_traceback, guarded_output


class TrainingInterrupted(KeyboardInterrupt):
    """A signal stopped the run, after it had saved a checkpoint."""

    def __init__(self, signal_number: int) -> None:
        super().__init__(signal.Signals(signal_number).name)
        self.signal_number = signal_number


def require(module: str, extra: str) -> ModuleType:
    """Imports an optional dependency, or says how to install it."""
    try:
        return importlib.import_module(module)
    except ModuleNotFoundError as error:
        raise ModuleNotFoundError(
            f'This needs {error.name}. In your checkout of modeling-attractor, run: pip install ".[{extra}]"'
        ) from error


def is_out_of_memory(error: BaseException) -> bool:
    """Only CUDA's allocator has a class for it. The others raise a RuntimeError."""
    says_so = any(words in str(error).lower() for words in ("out of memory", "can't allocate memory"))
    return isinstance(error, MemoryError) or (isinstance(error, RuntimeError) and says_so)


def run_command(command: Callable[[], int | None]) -> int:
    """Runs a command with its output guarded, and turns bad input into one message on standard error.

    Args:
        command: Parses the arguments and does the work. It returns the exit status, or None for success.

    Returns:
        The exit status.

    Raises:
        Exception: Any error that bad input does not explain, and with ATTRACTOR_TRACEBACK=1 every error.
    """
    try:
        with guarded_output():
            return _exit_status(command)
    except Exception:
        guard_the_last_traceback()
        raise


def _exit_status(command: Callable[[], int | None]) -> int:
    try:
        return command() or 0
    except TrainingInterrupted as interruption:
        return 128 + interruption.signal_number
    except KeyboardInterrupt:
        print("interrupted", file=sys.stderr)
        return 130
    except BrokenPipeError:
        # Whoever read our output has stopped, as `head` does. Python would complain again when it flushes.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 141
    except (ValueError, OSError, ModuleNotFoundError, FloatingPointError, MemoryError, RuntimeError) as error:
        out_of_memory = is_out_of_memory(error)
        if os.environ.get("ATTRACTOR_TRACEBACK") or (isinstance(error, RuntimeError) and not out_of_memory):
            raise
        if out_of_memory:
            advice = getattr(error, "__notes__", ["Lower --batch_size, or shorten the input."])[0]
            print(f"error: Out of memory ({'. '.join(str(error).split('. ')[:2])[:200]}). {advice}", file=sys.stderr)
        else:
            print(f"error: {error}", file=sys.stderr)
        return 1
