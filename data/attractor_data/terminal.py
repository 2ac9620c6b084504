"""Escapes control characters in a command's output, so that text from a file or a model cannot control the terminal.

`guarded_output` wraps standard output and standard error for as long as a command runs, so no `print`, log message or
error needs care of its own. This module imports nothing heavy.

It also deals with arguments whose bytes the locale cannot decode, in `decode_typed_text` and `check_model_paths`.
"""

import logging
import os
import re
import sys
from argparse import Namespace
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, redirect_stderr, redirect_stdout
from typing import Any, TextIO

# These are the packages whose log messages a command shows.
_PACKAGES = ("attractor_training", "attractor_eval", "attractor_hub", "attractor_data")
# These environment variables turn progress bars off.
# The first also covers transformers, and the last covers any library that uses tqdm directly.
_PROGRESS_BAR_SWITCHES = ("HF_HUB_DISABLE_PROGRESS_BARS", "HF_DATASETS_DISABLE_PROGRESS_BARS", "TQDM_DISABLE")
# In one command or another, these arguments name a folder that a model is read from or saved to.
_MODEL_PATH_ARGUMENTS = ("output_dir", "model", "dir", "source", "tokenizer", "backbone")

# These are the control characters other than tab and newline, such as ESC, and the marks that make a terminal reverse
# the text after them.
_CONTROL_CHARACTER = re.compile(r"[\x00-\x08\x0b-\x1f\x7f-\x9f\u202a-\u202e\u2066-\u2069]")
# A progress bar is drawn with these codes: a carriage return, "up one line", "clear this line" and colours.
_DRAWING_CODE = re.compile(r"(\r|\x1b\[A|\x1b\[2?K|\x1b\[[0-9;]*m)")
# Python puts these in place of the bytes of an argument or a file name that the locale cannot decode.
# The byte 0xE9, for example, becomes U+DCE9.
_UNDECODED_BYTES = re.compile(r"[\udc80-\udcff]+")


def escape_controls(text: str) -> str:
    r"""Spells out each character that a terminal would obey, so that ESC becomes the four characters `\x1b`.

    Args:
        text: Any text. Its tabs and newlines are kept.

    Returns:
        Text that a terminal only shows.
    """
    return _CONTROL_CHARACTER.sub(lambda match: ascii(match[0])[1:-1], text)


def decode_typed_text(text: str) -> str:
    """Reads as UTF-8 the bytes of an argument or an input line that the locale could not decode.

    Args:
        text: An argument, or a line that was read with `errors="surrogateescape"`. It must not be a path, which
            the operating system needs as it came.

    Returns:
        The text that the user typed.

    Raises:
        ValueError: The bytes are not UTF-8 either.
    """
    try:
        return _decode_as_utf8(text, errors="strict")
    except UnicodeDecodeError:
        raise ValueError(
            "The text is neither in your locale's encoding nor in UTF-8. Convert it to UTF-8, or set LC_ALL."
        ) from None


def check_model_paths(arguments: Namespace) -> None:
    """Refuses, before any work is done, a model's path that the locale could not decode.

    Python can open such a path, but safetensors and tokenizers cannot, so a run would fail only when it saved.

    Args:
        arguments: A command's parsed arguments.

    Raises:
        ValueError: One of the paths that a model is read from or saved to has such bytes.
    """
    for name in _MODEL_PATH_ARGUMENTS:
        path = str(getattr(arguments, name, ""))
        if _UNDECODED_BYTES.search(path):
            raise ValueError(
                f"A model's files cannot be kept at {path}, because your locale cannot spell that name. "
                "Set LC_ALL=C.UTF-8, or use a name in ASCII."
            )


def _decode_as_utf8(text: str, errors: str) -> str:
    """Decodes as UTF-8 each run of bytes that the locale left undecoded. `errors` is as in `bytes.decode`."""
    return _UNDECODED_BYTES.sub(lambda match: match[0].encode("ascii", "surrogateescape").decode("utf-8", errors), text)


class _EncodableStream:
    """Wraps a text stream, and writes a backslash escape for a character that its encoding lacks instead of failing."""

    def __init__(self, stream: TextIO) -> None:
        self.stream = stream

    def __getattr__(self, name: str) -> Any:
        """Passes every other attribute, such as `flush`, on to the wrapped stream."""
        return getattr(self.stream, name)

    def write(self, text: str) -> int:
        """Writes the escaped text, and returns the length of the original text, as callers of `write` expect."""
        encoding = self.stream.encoding or "utf-8"
        shown = self._escape(_decode_as_utf8(text, errors="backslashreplace"))
        self.stream.write(shown.encode(encoding, "backslashreplace").decode(encoding))
        return len(text)

    def writelines(self, lines: Iterable[str]) -> None:
        """Writes each of the lines through `write`."""
        for line in lines:
            self.write(line)

    def _escape(self, text: str) -> str:
        """Leaves the text as it is. Subclasses spell out control characters here."""
        return text


class _TextOnlyStream(_EncodableStream):
    """Wraps a text stream, and spells out every control character that is written to it."""

    def isatty(self) -> bool:
        """Denies being a terminal, so that no library writes colours, which would be spelt out."""
        return False

    def _escape(self, text: str) -> str:
        """Spells out every control character other than tab and newline."""
        return escape_controls(text)


class _ProgressBarStream(_EncodableStream):
    """Wraps standard error at a terminal, where progress bars are drawn.

    A bar begins each of its writes with a drawing code, and only such a write keeps its drawing codes. All other
    control characters are spelt out, as in the name of a file that a bar shows.
    """

    def _escape(self, text: str) -> str:
        """Spells out the control characters, but keeps the drawing codes of a text that begins with one."""
        if not _DRAWING_CODE.match(text):
            return escape_controls(text)
        # The split puts the drawing codes at the odd indices, and the text between them at the even ones.
        parts = _DRAWING_CODE.split(text)
        parts[::2] = map(escape_controls, parts[::2])
        return "".join(parts)


def unescaped_stdout() -> Any:
    """Returns standard output without the escaping of control characters.

    Use it for a command's own colours, and for a result that goes to a file or a pipe and must arrive as it is.

    Returns:
        A text stream that escapes only the characters that its encoding lacks.
    """
    if isinstance(sys.stdout, _EncodableStream):
        return _EncodableStream(sys.stdout.stream)
    return _EncodableStream(sys.stdout)


@contextmanager
def guarded_output() -> Iterator[None]:
    """Escapes all that is written to standard output and standard error within the block.

    It also sends our packages' log messages to standard error, from the first process only, and turns off the
    libraries' progress bars unless standard error is a terminal. Enter it before those libraries are imported.
    """
    stdout: Any = _TextOnlyStream(sys.stdout)
    stderr: Any = _TextOnlyStream(sys.stderr)
    _send_log_messages_to(stderr)
    if sys.stderr.isatty():
        stderr = _ProgressBarStream(sys.stderr)
    else:
        for name in _PROGRESS_BAR_SWITCHES:
            os.environ.setdefault(name, "1")
    with redirect_stdout(stdout), redirect_stderr(stderr):
        yield


def guard_the_last_traceback() -> None:
    """Escapes the traceback of an uncaught error too, which Python prints after `guarded_output` has ended."""
    print_traceback = sys.excepthook

    def print_escaped_traceback(*error: Any) -> None:
        """Calls the previous `sys.excepthook` with standard error escaped."""
        stderr: Any = _TextOnlyStream(sys.stderr)
        with redirect_stderr(stderr):
            print_traceback(*error)

    sys.excepthook = print_escaped_traceback


def _send_log_messages_to(stream: TextIO) -> None:
    """Logs our packages' messages to the stream. In a distributed run, all ranks but 0 log only errors."""
    is_first_process = os.environ.get("RANK", "0") == "0"
    for package in _PACKAGES:
        logger = logging.getLogger(package)
        logger.handlers = [logging.StreamHandler(stream)]
        logger.propagate = False
        logger.setLevel(logging.INFO if is_first_process else logging.ERROR)
