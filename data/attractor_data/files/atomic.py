"""Writes files and folders so that a write either finishes or leaves what was there before.

The content first goes to a scratch path beside its destination. It is then flushed to disk and renamed, which the
operating system does in one step. A process that is killed leaves at most a hidden scratch path behind.
"""

import json
import os
import shutil
import uuid
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from safetensors import SafetensorError

# The name of every scratch path starts with this, so that leftovers can be recognized and deleted.
PARTIAL_PREFIX = ".partial-"

# This mask takes the execute bits off a folder's mode, which leaves the mode of an ordinary file.
_READ_AND_WRITE_BITS = 0o666


@contextmanager
def atomic_file(path: Path) -> Iterator[Path]:
    """Provides a scratch file, which replaces `path` if the block succeeds and is deleted if it fails.

    Args:
        path: The file to write. Its folder is created if necessary.

    Yields:
        The path to write to. It has the same suffix as `path`, for libraries that choose a format by the suffix.
    """
    scratch = _new_scratch_path(path.parent, path.suffix)
    try:
        yield scratch
        _flush_to_disk(scratch)
        scratch.replace(path)
    finally:
        scratch.unlink(missing_ok=True)


@contextmanager
def atomic_folder(path: Path) -> Iterator[Path]:
    """Provides a scratch folder, which becomes `path` if the block succeeds and is deleted if it fails.

    If `path` already exists, the files are moved into it one by one. config.json is moved last, so that the folder does
    not look like a model until it is complete.

    Args:
        path: The folder to write.

    Yields:
        The empty folder to write into.

    Raises:
        OSError: The files could not be written, as when the disk is full.
    """
    already_exists = path.exists()
    parent = path if already_exists else path.parent
    scratch = _new_scratch_path(parent)
    scratch.mkdir()
    try:
        yield scratch
        _finish_files(scratch)
        if already_exists:
            for entry in sorted(scratch.iterdir(), key=lambda entry: entry.name == "config.json"):
                entry.replace(path / entry.name)
        else:
            scratch.rename(path)
        _flush_to_disk(parent)
    except SafetensorError as error:  # This is how safetensors reports a full disk.
        raise OSError(f"Could not write {path}: {error}") from error
    finally:
        shutil.rmtree(scratch, ignore_errors=True)


def refuse_occupied(path: Path) -> None:
    """Checks that writing a folder at `path` would overwrite nothing.

    Args:
        path: The folder that is about to be written.

    Raises:
        FileExistsError: `path` is a file, or a folder that is not empty.
    """
    if not path.exists():
        return
    if not path.is_dir() or any(path.iterdir()):
        raise FileExistsError(f"{path} already exists and is not an empty folder. Choose another, or remove it.")


def write_text(path: Path, text: str) -> None:
    """Writes text atomically, in UTF-8 and with plain newlines on every system.

    Args:
        path: The file to write.
        text: Its content.
    """
    with atomic_file(path) as scratch:
        scratch.write_text(text, encoding="utf-8", newline="\n")


def write_json(path: Path, content: Any) -> None:
    """Writes indented JSON atomically, with null for NaN and infinity.

    Args:
        path: The file to write.
        content: Anything that `json.dumps` takes.
    """
    write_text(path, strict_json(content, indent=2) + "\n")


def write_json_lines(path: Path, rows: Iterable[Any]) -> None:
    """Writes JSON Lines atomically, with null for NaN and infinity.

    Args:
        path: The file to write.
        rows: The value for each line.
    """
    write_text(path, "".join(strict_json(row, ensure_ascii=False) + "\n" for row in rows))


def strict_json(content: Any, indent: int | None = None, ensure_ascii: bool = True) -> str:
    """Encodes `content` as JSON that any parser reads. JSON has no NaN or infinity, so those become null.

    Args:
        content: Anything that `json.dumps` takes.
        indent: The spaces for each level, or None for one line.
        ensure_ascii: Whether to escape every character outside ASCII.

    Returns:
        The text, with no line break at its end.
    """
    # `dumps` writes NaN and Infinity as bare words, and `parse_constant` reads each of them back as None.
    finite = json.loads(json.dumps(content), parse_constant=lambda _: None)
    return json.dumps(finite, indent=indent, ensure_ascii=ensure_ascii)


def _new_scratch_path(folder: Path, suffix: str = "") -> Path:
    """Creates the folder if necessary, and returns an unused hidden path in it."""
    folder.mkdir(parents=True, exist_ok=True)
    return folder / f"{PARTIAL_PREFIX}{uuid.uuid4().hex[:12]}{suffix}"


def _finish_files(folder: Path) -> None:
    """Gives the weights in a scratch folder the usual permissions, and flushes everything in it to disk."""
    for entry in folder.rglob("*"):
        # safetensors lets only the owner read its files, whatever the umask. The folder's mode follows the umask.
        if entry.suffix == ".safetensors":
            with suppress(OSError):  # Some mounts have no permissions.
                entry.chmod(folder.stat().st_mode & _READ_AND_WRITE_BITS)
        _flush_to_disk(entry)


def _flush_to_disk(path: Path) -> None:
    """Waits until a file or a folder's list of entries is on the disk, so that it survives a loss of power."""
    if os.name == "nt":  # Windows can sync neither a folder nor a file that is opened for reading.
        return
    descriptor = os.open(path, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)
