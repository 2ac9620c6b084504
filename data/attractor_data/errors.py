"""Ends a command on bad input with one message, a non-zero exit status and no traceback.

Every command runs inside `run_command`. Library code reports bad input by raising a ValueError or an OSError whose
message names the cause and the fix. This module imports nothing heavy, so that `attractor --help` stays quick.
"""

import importlib
import os
import signal
import sys
from collections.abc import Callable
from types import ModuleType

from .terminal import guard_the_last_traceback, guarded_output

# By the shell's convention, a process that a signal stops exits with 128 plus the number of the signal.
_SIGNAL_STATUS_BASE = 128
_INTERRUPTED_STATUS = 130  # SIGINT
_BROKEN_PIPE_STATUS = 141  # SIGPIPE

_OUT_OF_MEMORY_PHRASES = ("out of memory", "can't allocate memory")
_MAX_CAUSE_CHARACTERS = 200


class TrainingInterrupted(KeyboardInterrupt):
    """A signal stopped the run, after it had saved a checkpoint.

    Args:
        signal_number: The number of the signal, which decides the command's exit status.
    """

    def __init__(self, signal_number: int) -> None:
        super().__init__(signal.Signals(signal_number).name)
        self.signal_number = signal_number


def require(module: str, extra: str) -> ModuleType:
    """Imports an optional dependency, or says how to install it.

    Args:
        module: The name of the third-party module.
        extra: The name of the optional extra that installs the module, as "serve" in `pip install ".[serve]"`.

    Returns:
        The module.

    Raises:
        ModuleNotFoundError: The module is not installed. The message has the command that installs it.
    """
    try:
        return importlib.import_module(module)
    except ModuleNotFoundError as error:
        raise ModuleNotFoundError(
            f'This needs {error.name}. In your checkout of modeling-attractor, run: pip install ".[{extra}]"'
        ) from error


def is_out_of_memory(error: BaseException) -> bool:
    """Tells whether an error means that the CPU or an accelerator ran out of memory.

    Only CUDA's allocator has an exception class for that. The others raise a RuntimeError, so its message decides.

    Args:
        error: Any exception.

    Returns:
        Whether memory ran out.
    """
    if isinstance(error, MemoryError):
        return True
    message = str(error).lower()
    return isinstance(error, RuntimeError) and any(phrase in message for phrase in _OUT_OF_MEMORY_PHRASES)


def run_command(command: Callable[[], int | None]) -> int:
    """Runs a command, and turns bad input into one message on standard error.

    Control characters in the command's output are escaped, so that no file or model can command the terminal.

    Args:
        command: A function that parses the arguments and does the work. It returns the exit status, or None for
            success.

    Returns:
        The exit status.

    Raises:
        Exception: Any error that bad input does not explain, and with ATTRACTOR_TRACEBACK=1 every error.
    """
    try:
        with guarded_output():
            return _exit_status(command)
    except Exception:
        # Python prints the traceback after the block above has ended, so that needs escaping of its own.
        guard_the_last_traceback()
        raise


def _exit_status(command: Callable[[], int | None]) -> int:
    """Runs the command, and turns each expected error into a message and an exit status.

    A RuntimeError is expected only if memory ran out. Any other one is a bug, and keeps its traceback.
    """
    try:
        return command() or 0
    except TrainingInterrupted as interruption:
        return _SIGNAL_STATUS_BASE + interruption.signal_number
    except KeyboardInterrupt:
        print("interrupted", file=sys.stderr)
        return _INTERRUPTED_STATUS
    except BrokenPipeError:
        # Whoever read our output has stopped, as `head` does. Python would complain again when it flushes.
        # So standard output is pointed at the null device.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return _BROKEN_PIPE_STATUS
    except (ValueError, OSError, ModuleNotFoundError, FloatingPointError, MemoryError, RuntimeError) as error:
        out_of_memory = is_out_of_memory(error)
        is_bug = isinstance(error, RuntimeError) and not out_of_memory
        if is_bug or os.environ.get("ATTRACTOR_TRACEBACK"):
            raise
        message = _out_of_memory_message(error) if out_of_memory else str(error)
        print(f"error: {message}", file=sys.stderr)
        return 1


def _out_of_memory_message(error: BaseException) -> str:
    """Shortens the allocator's long report, and adds advice, which a caller can supply with `error.add_note`."""
    first_sentences = str(error).split(". ")[:2]
    cause = ". ".join(first_sentences)[:_MAX_CAUSE_CHARACTERS]
    advice = getattr(error, "__notes__", ["Lower --batch_size, or shorten the input."])[0]
    return f"Out of memory ({cause}). {advice}"
