"""Reads parts of a file on the Hub without downloading all of it, which is how parquet data sets are streamed.

A *part* is one range of a file's bytes. It is downloaded once on a machine, and is shared by all its processes through
the folder `attractor-parts` in the cache of `datasets`. The oldest parts are deleted when newer ones need the room.
"""

import hashlib
import shutil
from contextlib import suppress
from pathlib import Path

import datasets
from filelock import FileLock
from huggingface_hub import HfFileSystem
from huggingface_hub.hf_file_system import HfFileSystemFile

from .atomic import atomic_file

# All parts together take at most this much of the disk.
MAX_CACHE_BYTES = 10**10


class RemoteFile(HfFileSystemFile):
    """Presents a file on the Hub as `HfFileSystem` does, but shares each range that it reads through the cache.

    Args:
        hub: The file system that has listed the file, so that it need not ask the Hub about it again.
        file: An "hf://" path, as `hub_files` lists it. It names a commit, so its content never changes.
    """

    def __init__(self, hub: HfFileSystem, file: str) -> None:
        # Reading ahead would fetch columns that are not needed.
        super().__init__(hub, file, mode="rb", cache_type="none")

    def _fetch_range(self, start: int, end: int) -> bytes:
        """Returns a range of the file's bytes from the cache, and downloads it first if no process has done so.

        This overrides the method through which `fsspec` makes every read. The byte at `end` is not included.
        """
        folder = Path(datasets.config.HF_DATASETS_CACHE, "attractor-parts")
        key = hashlib.sha256(f"{self.url()} {start} {end}".encode()).hexdigest()[:32]
        part = folder / f"{key}.part"
        # Parts share 256 locks, so that lock files do not pile up.
        with FileLock(folder / f"{key[:2]}.lock"):
            with suppress(FileNotFoundError):
                return part.read_bytes()
            content = super()._fetch_range(start, end)
            if len(content) == self.size:  # A mirror may ignore the range and send the whole file.
                content = content[start:end]
            if len(content) != end - start:
                raise ConnectionError(f"got {len(content):,} of {end - start:,} bytes")
            with suppress(OSError):  # A full cache disk must not stop a run.
                _make_room(folder, len(content))
                with atomic_file(part) as scratch:
                    scratch.write_bytes(content)
            return content


def _make_room(folder: Path, new_bytes: int) -> None:
    """Deletes the oldest parts until a new part fits into the cache."""
    parts = []
    for path in folder.glob("*.part"):
        with suppress(FileNotFoundError):  # Another process has just deleted it.
            status = path.stat()
            parts.append((status.st_mtime_ns, status.st_size, path))

    cached_bytes = sum(size for _, size, _ in parts)
    # The cache takes at most a quarter of the room on its disk, because checkpoints may need the rest.
    room = cached_bytes + shutil.disk_usage(folder).free
    capacity = min(MAX_CACHE_BYTES, room // 4)
    excess = cached_bytes + new_bytes - capacity
    for _, size, path in sorted(parts):
        if excess <= 0:
            return
        path.unlink(missing_ok=True)
        excess -= size
