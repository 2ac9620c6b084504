"""Parts of a file on the Hub. Each is downloaded once on a machine, and kept until newer ones need the room."""

import hashlib
import io
import shutil
from contextlib import suppress
from pathlib import Path

import datasets
from filelock import FileLock
from huggingface_hub import HfFileSystem, constants
from huggingface_hub.utils import build_hf_headers, hf_raise_for_status, http_backoff

from .atomic import atomic_file

MAX_CACHE_BYTES = 10**10


def address_and_size(file: str) -> tuple[str, int]:
    """Of what `hub_files` lists. The listing has told both, so this asks the Hub nothing more."""
    hub = HfFileSystem(endpoint=datasets.config.HF_ENDPOINT)
    return hub.url(file), hub.size(file)


def content_id(file: str) -> str:
    """The Hub's own digest of it, which the listing has told too."""
    return HfFileSystem(endpoint=datasets.config.HF_ENDPOINT).info(file)["blob_id"]


class RemoteFile(io.RawIOBase):
    """`address` names a commit, so its content never changes. Each request follows it anew to a signed address."""

    def __init__(self, address: str, size: int) -> None:
        self._address, self._size, self._at = address, size, 0

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def seek(self, offset: int, whence: int = io.SEEK_SET) -> int:
        self._at = offset + (0, self._at, self._size)[whence]
        return self._at

    def read(self, size: int = -1) -> bytes:
        start, self._at = self._at, self._size if size < 0 else min(self._size, self._at + size)
        return _part(self._address, start, self._at) if start < self._at else b""


def _part(address: str, start: int, stop: int) -> bytes:
    folder = Path(datasets.config.HF_DATASETS_CACHE, "attractor-parts")
    name = hashlib.sha256(f"{address} {start} {stop}".encode()).hexdigest()[:32]
    with FileLock(folder / f"{name[:2]}.lock"):
        with suppress(FileNotFoundError):
            return (folder / f"{name}.part").read_bytes()
        content = _download(address, start, stop)
        with suppress(OSError):  # a full cache disk must not stop a run
            _make_room(folder, len(content))
            with atomic_file(folder / f"{name}.part") as scratch:
                scratch.write_bytes(content)
        return content


def _download(address: str, start: int, stop: int) -> bytes:
    headers = build_hf_headers() | {"range": f"bytes={start}-{stop - 1}"}
    response = http_backoff("GET", address, headers=headers, timeout=constants.HF_HUB_DOWNLOAD_TIMEOUT)
    hf_raise_for_status(response)
    content = response.content if response.status_code == 206 else response.content[start:stop]
    if len(content) != stop - start:
        raise ConnectionError(f"got {len(content):,} of {stop - start:,} bytes")
    return content


def _make_room(folder: Path, wanted: int) -> None:
    """The cache also keeps to a quarter of the room on its disk, which checkpoints may need."""
    parts = []
    for path in folder.glob("*.part"):
        with suppress(FileNotFoundError):  # another process was quicker
            parts.append(((status := path.stat()).st_mtime_ns, status.st_size, path))
    held = sum(size for _, size, _ in parts)
    excess = held + wanted - min(MAX_CACHE_BYTES, (held + shutil.disk_usage(folder).free) // 4)
    for _, size, path in sorted(parts):
        if excess <= 0:
            return
        path.unlink(missing_ok=True)
        excess -= size
