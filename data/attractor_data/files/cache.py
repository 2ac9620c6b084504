"""What is kept on disk about users' files, so that unchanged ones are read once: staged copies and digests."""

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
_ABANDONED_SECONDS = 24 * 3600


def cache_folder() -> Path:
    return Path(datasets.config.HF_DATASETS_CACHE, "attractor-staged")


def key_of(*parts: Any) -> str:
    return hashlib.sha256(json.dumps(parts).encode()).hexdigest()[:32]


def stamps_of(files: Iterable[str | Path]) -> Stamps:
    """`touch -r` and `cp -p` can put the modification time back, and nothing can the change time."""
    found = {str(path): path.stat() for path in (Path(file).resolve() for file in files)}
    return {path: [each.st_size, each.st_mtime_ns, each.st_ctime_ns] for path, each in found.items()}


def _read(record: Path) -> dict[str, Any]:
    with suppress(OSError, ValueError):
        return json.loads(record.read_text(encoding="utf-8"))
    return {}


def _file_digest(file: str) -> str:
    with open(file, "rb") as content:
        return hashlib.file_digest(content, xxhash.xxh3_128).hexdigest()


def files_digest(files: Sequence[str | Path]) -> str:
    """Of all their bytes, in this order."""
    stamps = stamps_of(files)
    record = cache_folder() / f"{key_of(list(stamps))}.json"
    known = _read(record)
    digests = {file: known["digests"][file] for file in stamps if known and known["stamps"][file] == stamps[file]}
    if unread := [file for file in stamps if file not in digests]:
        with ThreadPoolExecutor(8) as pool:
            digests |= zip(unread, pool.map(_file_digest, unread), strict=True)
        with suppress(OSError):  # a cache that cannot be written costs only time
            write_json(record, {"stamps": stamps, "digests": digests})
    return key_of([digests[file] for file in stamps])


def hold(file: IO[bytes], alone: bool = False) -> bool:
    """Until it is closed or its process dies. False if `alone` cannot be had."""
    if os.name == "nt":  # there an open file cannot be removed anyway
        return True
    import fcntl

    try:
        fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB if alone else fcntl.LOCK_SH)
    except OSError:
        return False
    return True


def record_copy(copy: Path, source: str, stamps: Stamps) -> None:
    write_json(copy.with_suffix(".json"), {"source": source, "stamps": stamps})


def _is_stale(record: dict[str, Any], source: str) -> bool:
    """Earlier releases kept no record."""
    with suppress(OSError, UnicodeEncodeError):  # An ASCII locale cannot spell every recorded path.
        return not record or record.get("source") == source or stamps_of(record["stamps"]) != record["stamps"]
    return True


def remove_stale(current: Path, source: str) -> None:
    """Other copies of this source, and those of files that have changed or gone. One that is in use stays."""
    for stem in {path.stem for path in current.parent.glob("[!.]*")} - {current.stem}:
        copy = current.with_stem(stem)
        record, lock = copy.with_suffix(".json"), copy.with_suffix(".lock")
        if not _is_stale(_read(record), source):
            continue
        with suppress(OSError, Timeout), FileLock(lock, timeout=0):
            if copy.exists():
                with copy.open("r+b") as file:
                    if not hold(file, alone=True):
                        continue
                copy.unlink()
            record.unlink(missing_ok=True)
            lock.unlink()
    for partial in current.parent.glob(f"{PARTIAL_PREFIX}*"):  # of a process that was killed
        with suppress(OSError):
            if time.time() - partial.stat().st_mtime > _ABANDONED_SECONDS:
                partial.unlink()
