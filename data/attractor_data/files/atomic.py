"""Writes that either finish or leave what was there before."""

import json
import os
import shutil
import uuid
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from safetensors import SafetensorError

PARTIAL_PREFIX = ".partial-"


def _flush(path: Path) -> None:
    if os.name == "nt":  # Windows can sync neither a folder nor a file opened for reading
        return
    descriptor = os.open(path, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)


def _scratch(folder: Path, suffix: str = "") -> Path:
    folder.mkdir(parents=True, exist_ok=True)
    return folder / f"{PARTIAL_PREFIX}{uuid.uuid4().hex[:12]}{suffix}"


@contextmanager
def atomic_file(path: Path) -> Iterator[Path]:
    """Yields a scratch path with the same suffix, which becomes `path` if the block succeeds."""
    scratch = _scratch(path.parent, path.suffix)
    try:
        yield scratch
        _flush(scratch)
        scratch.replace(path)
    finally:
        scratch.unlink(missing_ok=True)


def write_text(path: Path, text: str) -> None:
    with atomic_file(path) as scratch:
        scratch.write_text(text, encoding="utf-8", newline="\n")


def strict_json(content: Any, indent: int | None = None, ensure_ascii: bool = True) -> str:
    """Encodes `content` as JSON that any parser reads. JSON has no NaN or infinity, so those become null.

    Args:
        content: Anything that `json.dumps` takes.
        indent: The spaces for each level, or None for one line.
        ensure_ascii: Whether to escape every character outside ASCII.

    Returns:
        The text, with no line break at its end.
    """
    finite = json.loads(json.dumps(content), parse_constant=lambda _: None)
    return json.dumps(finite, indent=indent, ensure_ascii=ensure_ascii)


def write_json(path: Path, content: Any) -> None:
    """Writes `content` to `path` as strict JSON."""
    write_text(path, strict_json(content, indent=2) + "\n")


def write_json_lines(path: Path, rows: Iterable[Any]) -> None:
    """Writes each of `rows` to a line of `path` as strict JSON."""
    write_text(path, "".join(strict_json(row, ensure_ascii=False) + "\n" for row in rows))


@contextmanager
def atomic_folder(path: Path) -> Iterator[Path]:
    """Yields a scratch folder, which becomes `path` if the block succeeds.

    If `path` exists, the files move into it one by one with config.json last, so it is no model until it is whole.
    """
    merge = path.exists()
    scratch = _scratch(path if merge else path.parent)
    scratch.mkdir()
    try:
        yield scratch
        for written in scratch.rglob("*"):
            if written.suffix == ".safetensors":  # that library lets only the owner read, whatever the umask
                with suppress(OSError):  # some mounts have no modes
                    written.chmod(scratch.stat().st_mode & 0o666)
            _flush(written)
        if merge:
            for written in sorted(scratch.iterdir(), key=lambda file: file.name == "config.json"):
                written.replace(path / written.name)
        else:
            scratch.rename(path)
        _flush(path if merge else path.parent)
    except SafetensorError as error:  # what safetensors makes of a full disk
        raise OSError(f"Could not write {path}: {error}") from error
    finally:
        shutil.rmtree(scratch, ignore_errors=True)


def refuse_occupied(path: Path) -> None:
    if path.exists() and (not path.is_dir() or any(path.iterdir())):
        raise FileExistsError(f"{path} already exists and is not an empty folder. Choose another, or remove it.")
