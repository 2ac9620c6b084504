"""Writes a run's checkpoints, and finds the one to resume from.

A checkpoint is a folder named `step-NNNNNN`, which is written completely or not at all. It holds a model that
`from_pretrained` can load, the rest of the run's state in `training_state.pt`, and a manifest with the checksum of
every file. The optimizer's tensors of a sharded run are in a subfolder instead, in one part for each process.

A checkpoint is written under a temporary name that begins with `PARTIAL_PREFIX`, and renamed once it is complete. What
a crash leaves under such a name is deleted when the run starts again.
"""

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

SHARDS_FOLDER = "optimizer"
_STATE_FILE = "training_state.pt"
_MANIFEST_FILE = "manifest.json"


class Checkpoints:
    """The checkpoints of one run.

    Args:
        folder: The folder that holds them. It need not exist yet.
    """

    def __init__(self, folder: Path) -> None:
        self.folder = folder

    def save(self, step: int, save_model: Callable[[Path], None], state: dict[str, Any], keep: int) -> None:
        """Writes a checkpoint, and only then deletes the oldest ones. The main process alone calls this.

        Args:
            step: The number of steps done.
            save_model: Writes the model into the folder that it is given.
            state: The rest of the run's state, as plain containers and tensors.
            keep: The number of checkpoints to keep, including the new one.

        Raises:
            OSError: The checkpoint could not be written. The earlier ones are unharmed.
        """
        # Writing straight to a file, torch.save would report a full disk as a RuntimeError that does not say so.
        serialized_state = io.BytesIO()
        torch.save(state, serialized_state)
        with self._explaining_write_errors(step), atomic_folder(self.folder / f"step-{step:06d}") as checkpoint:
            save_model(checkpoint)
            (checkpoint / _STATE_FILE).write_bytes(serialized_state.getbuffer())
            pending_shards = self._pending_shards(step)
            if pending_shards.is_dir():
                pending_shards.rename(checkpoint / SHARDS_FOLDER)
            _write_manifest(checkpoint)

        for old_checkpoint in self._oldest_first()[:-keep]:
            # It is renamed first, so that a crash cannot leave half a checkpoint under a good name.
            renamed = old_checkpoint.rename(old_checkpoint.with_name(PARTIAL_PREFIX + old_checkpoint.name))
            shutil.rmtree(renamed)

    def save_shards(self, step: int, tensors: dict[str, torch.Tensor]) -> None:
        """Writes the optimizer's sharded tensors. Every process calls this, before the main one calls `save`.

        Args:
            step: The number of steps done.
            tensors: The tensors by name. Each process writes its own parts of them.

        Raises:
            OSError: A process could not write its parts.
        """
        with self._explaining_write_errors(step):
            save_shards(tensors, self._pending_shards(step))

    def newest_intact(self) -> Path | None:
        """Finds the checkpoint to resume from. Newer ones that are damaged are renamed, and not deleted.

        Returns:
            The folder of the newest checkpoint whose files match its manifest, or None if there is no checkpoint.

        Raises:
            ValueError: Every checkpoint is damaged, or one has a newer format than this code reads.
        """
        damage_by_checkpoint: dict[Path, str] = {}
        for checkpoint in reversed(self._oldest_first()):
            damage = _find_damage(checkpoint)
            if damage:
                damage_by_checkpoint[checkpoint] = damage
                continue
            for damaged, reason in damage_by_checkpoint.items():
                logger.warning("Checkpoint %s is damaged (%s). Falling back to %s.", damaged, reason, checkpoint.name)
                set_aside(damaged)
            return checkpoint

        if damage_by_checkpoint:
            newest, reason = next(iter(damage_by_checkpoint.items()))
            raise ValueError(
                f"Every checkpoint in {self.folder} is damaged ({newest.name}: {reason}). "
                "Restore one, or move that folder away to start again."
            )
        return None

    def bytes_on_disk(self) -> int:
        """Returns the size of all the checkpoints together."""
        return sum(file.stat().st_size for checkpoint in self._oldest_first() for file in checkpoint.rglob("*"))

    def _oldest_first(self) -> list[Path]:
        """Lists the checkpoints, without the damaged ones that `set_aside` has renamed."""
        checkpoints = [path for path in self.folder.glob("step-*") if re.fullmatch(r"step-\d+", path.name)]
        return sorted(checkpoints, key=step_of)

    def _pending_shards(self, step: int) -> Path:
        """Returns the folder in which shards wait until `save` moves them into their checkpoint."""
        return self.folder / f"{PARTIAL_PREFIX}{SHARDS_FOLDER}-{step}"

    @contextmanager
    def _explaining_write_errors(self, step: int) -> Iterator[None]:
        """Adds to an `OSError` what was lost and what to do."""
        try:
            yield
        except OSError as error:
            raise OSError(
                f"Could not save step {step} in {self.folder}: {error}. Earlier checkpoints are whole. "
                "Free some space, then run the same command again."
            ) from error


def step_of(checkpoint: Path) -> int:
    """Returns the number of steps that were done when the folder `checkpoint` was written."""
    return int(checkpoint.name.removeprefix("step-"))


def load_state(checkpoint: Path) -> dict[str, Any]:
    """Returns the `state` that was saved in the folder `checkpoint`, with its tensors on the CPU."""
    return torch.load(checkpoint / _STATE_FILE, map_location="cpu", weights_only=True)


def checksum(path: Path) -> str:
    """Returns the SHA-256 digest of the file at `path`, in hexadecimal."""
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def set_aside(path: Path) -> None:
    """Renames the damaged file or folder at `path` to `NAME.damaged`, with a number after that if it is taken."""
    earlier_copies = len(list(path.parent.glob(f"{path.name}.damaged*")))
    number = str(earlier_copies) if earlier_copies else ""
    path.rename(path.with_name(f"{path.name}.damaged{number}"))


def _write_manifest(checkpoint: Path) -> None:
    """Records the checksum of every file in a checkpoint."""
    files = sorted(file for file in checkpoint.rglob("*") if file.is_file())
    checksums = {file.relative_to(checkpoint).as_posix(): checksum(file) for file in files}
    write_record(checkpoint / _MANIFEST_FILE, sha256=checksums)


def _find_damage(checkpoint: Path) -> str | None:
    """Says what is wrong with a checkpoint, or returns None if its files match its manifest."""
    manifest_file = checkpoint / _MANIFEST_FILE
    try:
        read_json(manifest_file)["format_version"]
    except (ValueError, OSError, KeyError, TypeError):
        return f"{_MANIFEST_FILE} cannot be read"

    # A newer format is no damage, so the error that this raises for one is not caught.
    checksums = read_record(manifest_file).get("sha256")
    if not isinstance(checksums, dict) or _STATE_FILE not in checksums:
        return f"{_MANIFEST_FILE} lacks its checksums"
    for name, expected in checksums.items():
        file = checkpoint / name
        if not file.is_file() or checksum(file) != expected:
            return f"{name} is missing or changed"
    return None
