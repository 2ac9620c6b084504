"""Checkpoints: each is a loadable model with the rest of the run's state, written whole or not at all."""

import hashlib
import io
import logging
import re
import shutil
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import torch

from attractor_data.files.atomic import PARTIAL_PREFIX, atomic_folder
from attractor_data.files.json_files import read_json
from attractor_hub.records import read_record, write_record

from .shard_files import save_shards

logger = logging.getLogger(__name__)

_STATE, _MANIFEST = "training_state.pt", "manifest.json"
SHARDS = "optimizer"  # a folder, if the run is sharded


def checksum(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def set_aside(path: Path) -> None:
    copies = len(list(path.parent.glob(f"{path.name}.damaged*")))
    path.rename(path.with_name(f"{path.name}.damaged{copies or ''}"))


def load_state(checkpoint: Path) -> dict[str, Any]:
    return torch.load(checkpoint / _STATE, map_location="cpu", weights_only=True)


class Checkpoints:
    def __init__(self, folder: Path) -> None:
        self.folder = folder

    def _oldest_first(self) -> list[Path]:
        found = [path for path in self.folder.glob("step-*") if re.fullmatch(r"step-\d+", path.name)]
        return sorted(found, key=lambda path: int(path.name.removeprefix("step-")))

    def held_bytes(self) -> int:
        return sum(file.stat().st_size for one in self._oldest_first() for file in one.rglob("*"))

    @contextmanager
    def _explained(self, step: int) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            raise OSError(
                f"Could not save step {step} in {self.folder}: {error}. Earlier checkpoints are whole. "
                "Free some space, then run the same command again."
            ) from error

    def _waiting_shards(self, step: int) -> Path:
        return self.folder / f"{PARTIAL_PREFIX}{SHARDS}-{step}"

    def save_shards(self, step: int, tensors: dict[str, torch.Tensor]) -> None:
        """On every process. They become part of the checkpoint when the first one calls `save`."""
        with self._explained(step):
            save_shards(tensors, self._waiting_shards(step))

    def save(self, step: int, save_model: Callable[[Path], None], state: dict[str, Any], keep: int) -> None:
        """Older checkpoints are removed only once the new one is on disk."""
        # torch.save would turn a full disk into a RuntimeError that does not say so.
        serialized = io.BytesIO()
        torch.save(state, serialized)
        with self._explained(step), atomic_folder(self.folder / f"step-{step:06d}") as folder:
            save_model(folder)
            (folder / _STATE).write_bytes(serialized.getbuffer())
            if (shards := self._waiting_shards(step)).is_dir():
                shards.rename(folder / SHARDS)
            files = sorted(file for file in folder.rglob("*") if file.is_file())
            write_record(folder / _MANIFEST, sha256={f.relative_to(folder).as_posix(): checksum(f) for f in files})
        for old in self._oldest_first()[:-keep]:
            # Renamed first, so that a crash cannot leave half a checkpoint under a good name.
            shutil.rmtree(old.rename(old.with_name(PARTIAL_PREFIX + old.name)))

    def newest_whole(self) -> Path | None:
        """Damaged ones that are newer are set aside, not deleted. None if there is no checkpoint at all."""
        damaged: list[tuple[Path, str]] = []
        for checkpoint in reversed(self._oldest_first()):
            if fault := self._fault(checkpoint):
                damaged.append((checkpoint, fault))
                continue
            for path, fault in damaged:
                logger.warning("Checkpoint %s is damaged (%s). Falling back to %s.", path, fault, checkpoint.name)
                set_aside(path)
            return checkpoint
        if damaged:
            raise ValueError(
                f"Every checkpoint in {self.folder} is damaged ({damaged[0][0].name}: {damaged[0][1]}). "
                "Restore one, or move that folder away to start again."
            )
        return None

    @staticmethod
    def _fault(checkpoint: Path) -> str | None:
        try:
            read_json(checkpoint / _MANIFEST)["format_version"]
        except (ValueError, OSError, KeyError, TypeError):
            return f"{_MANIFEST} cannot be read"
        # A newer format is no damage, so that error is left to rise.
        checksums = read_record(checkpoint / _MANIFEST).get("sha256")
        if not isinstance(checksums, dict) or _STATE not in checksums:
            return f"{_MANIFEST} lacks its checksums"
        for name, expected in checksums.items():
            if not (checkpoint / name).is_file() or checksum(checkpoint / name) != expected:
                return f"{name} is missing or changed"
        return None
