"""Keeps what has been learned about users' files on disk, so that unchanged files are read only once.

The folder `attractor-staged` in the cache of `datasets` holds two kinds of entry, each named by a key:

- The digests of a list of files are in KEY.json.
- A staged copy, which holds a source's documents in a form that can be read in any order, is KEY.arrow. Beside it,
  KEY.json records what it was made from, and KEY.lock lets one process make it while the others wait.

An entry is valid for as long as the stamps of its files, which are their sizes and times, stay the same.

A *digest* is a hash of a file's bytes, by which a resumed run checks that its data is unchanged. A *source* is a file,
a folder or a data set that the user named. An entry's JSON file is called its *record*.
"""

import hashlib
import json
import os
import time
from collections.abc import Iterable, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from pathlib import Path
from typing import IO, Any

import datasets
import xxhash
from filelock import FileLock, Timeout

from .atomic import PARTIAL_PREFIX, write_json

Stamps = dict[str, list[int]]
"""Maps each file's resolved path to its size, its modification time and its change time."""

_HASHING_THREADS = 8
# A scratch file that has not been written to for this long belongs to a process that was killed.
_ABANDONED_AFTER_SECONDS = 24 * 3600


def cache_folder() -> Path:
    """Returns the folder of staged copies and digests, which may not exist yet."""
    return Path(datasets.config.HF_DATASETS_CACHE, "attractor-staged")


def hash_values(*values: Any) -> str:
    """Hashes values into a key that is the same in every process and release.

    Args:
        *values: Anything that `json.dumps` takes.

    Returns:
        32 hexadecimal digits.
    """
    return hashlib.sha256(json.dumps(values).encode()).hexdigest()[:32]


def file_stamps(files: Iterable[str | Path]) -> Stamps:
    """Takes the sizes and times that show whether files have changed.

    The change time is included because `touch -r` and `cp -p` can put the modification time back, and nothing can do
    that to the change time.

    Args:
        files: The files.

    Returns:
        The stamp of each file by its resolved path, in the order of `files`.

    Raises:
        OSError: A file does not exist.
    """
    stamps = {}
    for file in files:
        path = Path(file).resolve()
        status = path.stat()
        stamps[str(path)] = [status.st_size, status.st_mtime_ns, status.st_ctime_ns]
    return stamps


def files_digest(files: Sequence[str | Path]) -> str:
    """Computes one digest of all the bytes of some files.

    Each file's own digest is cached, so a later call with the same list reads only the files that have changed.

    Args:
        files: The files. Their order matters, and their names do not.

    Returns:
        32 hexadecimal digits.
    """
    stamps = file_stamps(files)
    record_path = cache_folder() / f"{hash_values(list(stamps))}.json"
    record = _read_record(record_path)
    digests = {}
    if record:
        digests = {file: record["digests"][file] for file in stamps if record["stamps"][file] == stamps[file]}

    changed_files = [file for file in stamps if file not in digests]
    if changed_files:
        with ThreadPoolExecutor(_HASHING_THREADS) as pool:
            digests.update(zip(changed_files, pool.map(_file_digest, changed_files), strict=True))
        with suppress(OSError):  # A cache that cannot be written costs only time.
            write_json(record_path, {"stamps": stamps, "digests": digests})
    return hash_values([digests[file] for file in stamps])


def lock_open_file(file: IO[bytes], exclusive: bool = False) -> bool:
    """Locks an open file until it is closed or its process dies.

    Every reader of a staged copy holds a shared lock on it. So a process that gets the exclusive lock knows that the
    copy is not in use, and may delete it.

    Args:
        file: The open file.
        exclusive: Whether to take the lock only if no other reader has it, without waiting.

    Returns:
        Whether the lock was taken.
    """
    if os.name == "nt":  # Windows has no such locks, but it refuses to delete an open file anyway.
        return True
    import fcntl

    mode = (fcntl.LOCK_EX | fcntl.LOCK_NB) if exclusive else fcntl.LOCK_SH
    try:
        fcntl.flock(file, mode)
    except OSError:
        return False
    return True


def record_staged_copy(copy: Path, source_key: str, stamps: Stamps) -> None:
    """Records what a staged copy was made from, so that it can be deleted once it is out of date.

    Args:
        copy: The path of the staged copy.
        source_key: Identifies the source and the options that it was read with.
        stamps: The stamps of the source's files.
    """
    write_json(copy.with_suffix(".json"), {"source": source_key, "stamps": stamps})


def remove_stale_entries(new_copy: Path, source_key: str) -> None:
    """Deletes earlier copies of a source, and all entries whose files have changed or gone. A copy in use stays.

    It also deletes the scratch files that killed processes left behind while they were writing an entry.

    Args:
        new_copy: The path of the staged copy that is about to be made.
        source_key: Identifies its source and the options that it is read with.
    """
    folder = new_copy.parent
    # The pattern leaves out hidden names, which are those of scratch files.
    other_keys = {path.stem for path in folder.glob("[!.]*")} - {new_copy.stem}
    for key in other_keys:
        copy = new_copy.with_stem(key)
        if _is_stale(_read_record(copy.with_suffix(".json")), source_key):
            _remove_unless_in_use(copy)

    for scratch in folder.glob(f"{PARTIAL_PREFIX}*"):
        with suppress(OSError):
            if time.time() - scratch.stat().st_mtime > _ABANDONED_AFTER_SECONDS:
                scratch.unlink()


def _is_stale(record: dict[str, Any], source_key: str) -> bool:
    """Tells whether an entry has no record, is about to be replaced, or was made from files that have changed.

    An entry is about to be replaced if it is a copy of `source_key`, the source whose new copy is being made.
    """
    if not record or record.get("source") == source_key:
        return True
    try:
        return file_stamps(record["stamps"]) != record["stamps"]
    except (OSError, UnicodeEncodeError):  # A file has gone, or an ASCII locale cannot spell its recorded path.
        return True


def _remove_unless_in_use(copy: Path) -> None:
    """Deletes a copy with its record and its lock, unless another process is making it or reading it."""
    lock_path = copy.with_suffix(".lock")
    with suppress(OSError, Timeout), FileLock(lock_path, timeout=0):
        if copy.exists():
            with copy.open("r+b") as file:
                if not lock_open_file(file, exclusive=True):
                    return
            copy.unlink()
        copy.with_suffix(".json").unlink(missing_ok=True)
        lock_path.unlink()


def _read_record(path: Path) -> dict[str, Any]:
    """Reads an entry's JSON file. A missing or damaged file gives an empty record."""
    try:
        return json.loads(path.read_text(encoding="utf-8"))
    except (OSError, ValueError):
        return {}


def _file_digest(file: str) -> str:
    """Hashes all the bytes of one file."""
    with open(file, "rb") as content:
        return hashlib.file_digest(content, xxhash.xxh3_128).hexdigest()
