"""The output folder of a run: who may write to it, and the records that are kept there.

Beside the checkpoints and the finished model, the folder holds:

- `recipe.yaml`, the run's recipe with every field spelled out;
- `run.json`, which identifies the run's data and lists every start of the run;
- `metrics.jsonl`, with one line for each step;
- `results.json`, which is written last, and so marks the run as finished.

Only the main process writes to the folder through this module.

The recipe holds the settings of the run. A *start* is one execution of the training command, so a run that was resumed
twice has three. Built-in data is data that the package makes itself, and that has no path.
"""

import json
import logging
import os
import platform
import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from importlib import metadata
from pathlib import Path
from typing import Any, NamedTuple

import yaml
from filelock import FileLock, Timeout

from attractor_data.files.atomic import PARTIAL_PREFIX, strict_json, write_text
from attractor_data.source_lists import rename_sources
from attractor_hub.records import RESULTS, RUN, read_record, write_record

from ..recipes.loading import load_recipe
from ..recipes.schema import Recipe
from ..recipes.sources import BUILT_IN_SOURCES
from ..recipes.storing import recipe_differences, resolved_fields
from .checkpoints import Checkpoints, set_aside
from .saved_files import SavedFiles, find_damaged_files

logger = logging.getLogger(__name__)

RECIPE = "recipe.yaml"
METRICS = "metrics.jsonl"
_LOCK = ".lock"
# The fields of a recipe that say where its data is.
_DATA_LOCATION_FIELDS = ("data", "data_config")
_LIBRARIES = ("modeling-attractor", "torch", "transformers", "accelerate", "datasets", "tokenizers", "numpy")


def library_versions() -> dict[str, str]:
    """Returns the versions of Python and of the libraries on which a run's results depend, by name."""
    return {"python": platform.python_version()} | {name: metadata.version(name) for name in _LIBRARIES}


class DataIdentity(NamedTuple):
    """What tells a run's data from other data.

    Attributes:
        fingerprint: A short text made from the data, such as a count of its documents with a hash of some of them.
        digest: A hash of all the data as "kind:value", where the kind says what was hashed, such as "documents". It is
            None if the fingerprint covers all the data already.
    """

    fingerprint: str
    digest: str | None

    def contradicts_digest(self, other: "DataIdentity") -> bool:
        """Tells whether `other` has a digest of the same kind with another value. Other kinds prove nothing."""
        if not self.digest or not other.digest:
            return False
        is_same_kind = self.digest.partition(":")[0] == other.digest.partition(":")[0]
        return is_same_kind and self.digest != other.digest

    def matches(self, other: "DataIdentity") -> bool:
        """Tells whether `other` is the same data, as far as that can be told."""
        return self.fingerprint == other.fingerprint and not self.contradicts_digest(other)


class RestartPoint(NamedTuple):
    """Where a run stands when its command is given.

    Attributes:
        is_complete: Whether the run has finished and its model is intact, so that nothing is left to do.
        checkpoint: The checkpoint to go on from. It is None for a complete run, and for one that starts at step 0.
    """

    is_complete: bool
    checkpoint: Path | None


class RunFolder:
    """The output folder of one run.

    Args:
        path: The folder, which need not exist yet.

    Attributes:
        checkpoints: The run's checkpoints.
    """

    def __init__(self, path: Path) -> None:
        self.path = path
        self.checkpoints = Checkpoints(path / "checkpoints")

    # Claiming the folder

    @contextmanager
    def claimed(self, recipe: Recipe) -> Iterator[None]:
        """Locks the folder for a run, and clears away what a crash left half written.

        A folder that this creates is removed again if nothing was written to it.

        Args:
            recipe: The recipe of the run.

        Raises:
            FileExistsError: The folder holds something other than a run.
            ValueError: The folder holds a run of another recipe.
            OSError: Another run is training in the folder.
        """
        if self.path.exists():
            self._check_can_hold(recipe)
        is_new = not self.path.exists()
        self.path.mkdir(parents=True, exist_ok=True)
        lock = FileLock(self.path / _LOCK)
        try:
            lock.acquire(blocking=False)
        except Timeout:
            raise OSError(f"Another run is training in {self.path}. Stop it, or choose another --output_dir.") from None
        try:
            _remove_partial_files(self.path)
            _remove_partial_files(self.checkpoints.folder)
            yield
        finally:
            (self.path / _LOCK).unlink(missing_ok=True)
            lock.release()
            if is_new and not any(self.path.iterdir()):
                self.path.rmdir()

    def is_claim_visible(self) -> bool:
        """Tells whether this process sees the folder that the main process has claimed. Any process may call this."""
        return (self.path / _LOCK).exists()

    def _check_can_hold(self, recipe: Recipe) -> None:
        """Raises unless the existing folder is empty, or holds a run of the same recipe."""
        if recipe.init_from and Path(recipe.init_from).resolve() == self.path.resolve():
            raise FileExistsError(f"{self.path} holds the model that init_from names. Choose another --output_dir.")
        if not self.path.is_dir():
            raise FileExistsError(f"{self.path} is a file. Choose another --output_dir.")
        if (self.path / RUN).is_file() and (self.path / RECIPE).is_file():
            self._check_same_recipe(recipe)
            return
        # A run that crashed while it began may have left these.
        leftover_prefixes = (_LOCK, RUN, PARTIAL_PREFIX)
        if any(not entry.name.startswith(leftover_prefixes) for entry in self.path.iterdir()):
            raise FileExistsError(f"{self.path} is not empty and holds no run to resume. Choose another --output_dir.")

    def _check_same_recipe(self, recipe: Recipe) -> None:
        """Raises if `recipe` would train something other than the stored recipe does."""
        stored = self.stored_recipe()
        # The user's data may have moved. `check_data` tells later, by its content, whether it is the same.
        is_built_in = stored.data in BUILT_IN_SOURCES or recipe.data in BUILT_IN_SOURCES
        if stored.data != recipe.data and not is_built_in:
            names = [name for name in _DATA_LOCATION_FIELDS if hasattr(recipe, name) and hasattr(stored, name)]
            stored = replace(stored, **{name: getattr(recipe, name) for name in names})
        changes = recipe_differences(stored, recipe)
        if changes:
            raise ValueError(
                f"{self.path} holds a run of a different recipe: {'; '.join(changes)}. Choose another "
                f"--output_dir, or resume that run with {self.path / RECIPE} as the recipe and no changes. To "
                "train a finished run further, give it as --init_from."
            )

    # Where the run stands

    @property
    def has_results(self) -> bool:
        """Whether the run has finished at some time. Its model may have been damaged since."""
        return (self.path / RESULTS).is_file()

    def results(self) -> dict[str, Any]:
        """Returns what `results.json` holds, which is nothing until the run has finished."""
        return read_record(self.path / RESULTS)

    def run_record(self) -> dict[str, Any]:
        """Returns what `run.json` holds, which is nothing until the run has begun."""
        return read_record(self.path / RUN) if (self.path / RECIPE).is_file() else {}

    def stored_recipe(self) -> Recipe:
        """Returns the recipe of the run's latest start. The run must have begun."""
        return load_recipe(self.path / RECIPE)

    def restart_point(self, model_files: SavedFiles) -> RestartPoint:
        """Finds out what is left to do. A finished run whose model is damaged goes back to its last checkpoint.

        Args:
            model_files: The names and checksums of the files that the run saved when it finished, if it has.

        Returns:
            Whether the run is complete, and otherwise the checkpoint to go on from.

        Raises:
            ValueError: The finished model is damaged and there is no checkpoint, or every checkpoint is damaged.
        """
        if not self.has_results:
            return RestartPoint(is_complete=False, checkpoint=self.checkpoints.newest_intact())
        damaged_files = find_damaged_files(self.path, model_files)
        if not damaged_files:
            return RestartPoint(is_complete=True, checkpoint=None)

        damage = f"The run in {self.path} has finished, but its {damaged_files[0].name} is missing or has changed"
        checkpoint = self.checkpoints.newest_intact()
        if checkpoint is None:
            raise ValueError(f"{damage}, and it has no checkpoint. Restore that file, or choose another --output_dir.")
        remark = " What is there is kept as .damaged." if damaged_files[0].exists() else ""
        logger.warning("%s. Restoring it from %s.%s", damage, checkpoint.name, remark)
        for file in damaged_files:
            if file.exists():
                set_aside(file)
        return RestartPoint(is_complete=False, checkpoint=checkpoint)

    # The run's data

    def has_data_moved(self, recipe: Recipe) -> bool:
        """Tells whether the run has begun, with its data under another name than the one in `recipe`."""
        if not self.run_record():
            return False
        # Loading a recipe makes the path of its data absolute, unless nothing is there any more.
        names = (recipe.data, rename_sources(recipe.data or "", os.path.abspath))
        return self.stored_recipe().data not in names

    def dataset_revision(self, recipe: Recipe) -> str | None:
        """Returns the commit at which the run began to read the Hub data set of `recipe`, if it did.

        A resumed run reads the same commit, even if the data set has been updated since.
        """
        if self.has_data_moved(recipe):
            return None
        return self.run_record().get("dataset_revision")

    def stored_data_identity(self) -> DataIdentity | None:
        """Returns what identifies the data of the run, or None if the run has not begun."""
        record = self.run_record()
        if "data_fingerprint" not in record:
            return None
        return DataIdentity(record["data_fingerprint"], record.get("data_digest"))

    def check_data(self, recipe: Recipe, identity: DataIdentity) -> None:
        """Refuses to go on with other data than the run began with.

        Args:
            recipe: The recipe of this start, which names the data.
            identity: What identifies that data now.

        Raises:
            ValueError: The data is not the same.
        """
        stored_identity = self.stored_data_identity()
        if stored_identity is None or stored_identity.matches(identity):
            return
        relation = "is not the data with which" if self.has_data_moved(recipe) else "has changed since"
        raise ValueError(
            f"{recipe.data} {relation} the run in {self.path} began. Restore the data, or choose another --output_dir."
        )

    # Starting and logging

    def check_free_space(self, model_bytes: int, checkpoint_bytes: int) -> None:
        """Refuses a run that would fill the disk.

        Args:
            model_bytes: The size of the finished model.
            checkpoint_bytes: The size of all the checkpoints that will exist at once. Those on disk count towards it.

        Raises:
            OSError: The disk has too little free space.
        """
        needed = max(0, checkpoint_bytes - self.checkpoints.bytes_on_disk()) + model_bytes
        free = shutil.disk_usage(self.path).free
        if needed > free:
            raise OSError(
                f"This run needs about {needed / 1e9:.3g} GB in {self.path}, and that disk has {free / 1e9:.3g} GB "
                "free. Free some space, lower --save_total_limit, or choose another --output_dir."
            )

    def record_start(
        self, recipe: Recipe, identity: DataIdentity, run_fields: dict[str, Any], step: int, processes: int, device: str
    ) -> None:
        """Records a start of the run, and drops the metrics after `step`, because those steps will be taken again.

        Args:
            recipe: The recipe of this start.
            identity: What identifies the run's data.
            run_fields: Further fields for `run.json`.
            step: The number of steps that are already done.
            processes: The number of processes.
            device: The type of the device, such as "cuda".
        """
        this_start = {"step": step, "processes": processes, "device": device, "versions": library_versions()}
        write_record(
            self.path / RUN,
            data_fingerprint=identity.fingerprint,
            data_digest=identity.digest,
            **run_fields,
            starts=[*self.run_record().get("starts", []), this_start],
        )
        write_text(self.path / RECIPE, yaml.safe_dump(resolved_fields(recipe), sort_keys=False))
        write_text(self.path / METRICS, "".join(self._metric_lines(step)))

    def append_metrics(self, metrics: dict[str, Any]) -> None:
        """Appends one step's `metrics` to `metrics.jsonl`."""
        line = strict_json(metrics)
        with (self.path / METRICS).open("a", encoding="utf-8") as file:
            file.write(line + "\n")

    def logged_metrics(self, last_step: int) -> Iterator[dict[str, Any]]:
        """Yields the metrics of each step up to and including `last_step`."""
        return map(json.loads, self._metric_lines(last_step))

    def _metric_lines(self, last_step: int) -> Iterator[str]:
        """Yields the lines of `metrics.jsonl` up to `last_step`, without any that a crash cut short."""
        file = self.path / METRICS
        if not file.is_file():
            return
        for line in file.read_text(encoding="utf-8", errors="replace").splitlines(keepends=True):
            try:
                is_wanted = line.endswith("\n") and json.loads(line)["step"] <= last_step
            except (ValueError, KeyError, TypeError):
                continue
            if is_wanted:
                yield line


def _remove_partial_files(folder: Path) -> None:
    """Deletes the files and folders in `folder` whose atomic write never completed."""
    for leftover in folder.glob(f"{PARTIAL_PREFIX}*"):
        if leftover.is_dir():
            shutil.rmtree(leftover)
        else:
            leftover.unlink()
