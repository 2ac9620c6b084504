"""Reads parts of a file on the Hub without downloading all of it, which is how parquet data sets are streamed.

Each range of bytes is downloaded once on a machine, and is shared by all its processes through the folder
`attractor-parts` in the cache of `datasets`. The oldest parts are deleted when newer ones need the room.
"""

import hashlib
import io
import shutil
from contextlib import suppress
from http import HTTPStatus
from pathlib import Path
from typing import NamedTuple

import datasets
from filelock import FileLock
from huggingface_hub import HfFileSystem, constants
from huggingface_hub.utils import build_hf_headers, hf_raise_for_status, http_backoff

from .atomic import atomic_file

MAX_CACHE_BYTES = 10**10


class RemoteLocation(NamedTuple):
    """Says where to download a file from.

    Attributes:
        url: The file's address. It names a commit, so its content never changes.
        size: The length of the file in bytes.
    """

    url: str
    size: int


def locate_remote_file(file: str) -> RemoteLocation:
    """Finds a file's address and size. They are cached from the data set's listing, so the Hub is not asked again.

    Args:
        file: An "hf://" path, as `hub_files` lists it.

    Returns:
        The location to open a `RemoteFile` with.
    """
    hub = HfFileSystem(endpoint=datasets.config.HF_ENDPOINT)
    return RemoteLocation(hub.url(file), hub.size(file))


def remote_file_digest(file: str) -> str:
    """Returns the Hub's own digest of a file's content, which is also cached from the data set's listing.

    Args:
        file: An "hf://" path, as `hub_files` lists it.

    Returns:
        The id of the file's git blob.
    """
    return HfFileSystem(endpoint=datasets.config.HF_ENDPOINT).info(file)["blob_id"]


class RemoteFile(io.RawIOBase):
    """Presents a file on the Hub as a seekable binary file, of which each read is one cached request.

    The Hub redirects to a signed address that expires. So every request starts again from the file's own address.

    Args:
        location: The file's address and size.
    """

    def __init__(self, location: RemoteLocation) -> None:
        self._url = location.url
        self._size = location.size
        self._position = 0

    def readable(self) -> bool:
        """Returns True, since the file can be read."""
        return True

    def seekable(self) -> bool:
        """Returns True, since the file can be read in any order."""
        return True

    def seek(self, offset: int, whence: int = io.SEEK_SET) -> int:
        """Moves to another position, without any request.

        Args:
            offset: The number of bytes to move by.
            whence: Where to count from: `io.SEEK_SET`, `io.SEEK_CUR` or `io.SEEK_END`.

        Returns:
            The new position.
        """
        origins = {io.SEEK_SET: 0, io.SEEK_CUR: self._position, io.SEEK_END: self._size}
        self._position = origins[whence] + offset
        return self._position

    def read(self, size: int = -1) -> bytes:
        """Reads from the current position, out of the cache or else from the Hub.

        Args:
            size: The most bytes to read, or -1 for the rest of the file.

        Returns:
            The bytes, which are empty at the end of the file.

        Raises:
            ConnectionError: The Hub sent another number of bytes than was asked for.
        """
        start = self._position
        stop = self._size if size < 0 else min(self._size, start + size)
        self._position = stop
        if start >= stop:
            return b""
        return _read_through_cache(self._url, start, stop)


def _read_through_cache(url: str, start: int, stop: int) -> bytes:
    """Returns a range of a file's bytes from the cache, and downloads it first if no process has done so."""
    folder = Path(datasets.config.HF_DATASETS_CACHE, "attractor-parts")
    key = hashlib.sha256(f"{url} {start} {stop}".encode()).hexdigest()[:32]
    part = folder / f"{key}.part"
    # Parts share 256 locks, so that lock files do not pile up.
    with FileLock(folder / f"{key[:2]}.lock"):
        with suppress(FileNotFoundError):
            return part.read_bytes()
        content = _download_range(url, start, stop)
        with suppress(OSError):  # A full cache disk must not stop a run.
            _make_room(folder, len(content))
            with atomic_file(part) as scratch:
                scratch.write_bytes(content)
        return content


def _download_range(url: str, start: int, stop: int) -> bytes:
    """Downloads the bytes from `start` up to but not including `stop`."""
    headers = build_hf_headers() | {"range": f"bytes={start}-{stop - 1}"}
    response = http_backoff("GET", url, headers=headers, timeout=constants.HF_HUB_DOWNLOAD_TIMEOUT)
    hf_raise_for_status(response)
    content = response.content
    if response.status_code != HTTPStatus.PARTIAL_CONTENT:  # The server ignored the range and sent the whole file.
        content = content[start:stop]
    if len(content) != stop - start:
        raise ConnectionError(f"got {len(content):,} of {stop - start:,} bytes")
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
