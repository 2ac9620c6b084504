"""The output folder of a run: who may write to it, and the records kept there."""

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
from typing import Any

import yaml
from filelock import FileLock, Timeout

from attractor_data.files.atomic import PARTIAL_PREFIX, strict_json, write_text
from attractor_hub.records import RESULTS, RUN, read_record, write_record

from ..migration.recipes import with_defaults_of
from ..migration.runs import READER_VERSION
from ..recipes.loading import BUILT_IN_DATA, differences, load_recipe, resolved
from ..recipes.schema import Recipe
from .checkpoints import Checkpoints, set_aside
from .saved_files import damaged

logger = logging.getLogger(__name__)

RECIPE, METRICS = "recipe.yaml", "metrics.jsonl"
_LOCK = ".lock"
_SOURCE = ("data", "data_config")
_LIBRARIES = ("modeling-attractor", "torch", "transformers", "accelerate", "datasets", "tokenizers", "numpy")


def library_versions() -> dict[str, str]:
    return {"python": platform.python_version()} | {name: metadata.version(name) for name in _LIBRARIES}


class RunFolder:
    def __init__(self, path: Path) -> None:
        self.path = path
        self.checkpoints = Checkpoints(path / "checkpoints")

    @property
    def finished(self) -> bool:
        return (self.path / RESULTS).is_file()

    def restart_point(self) -> tuple[bool, Path | None]:
        """Whether nothing is left to do, and else the checkpoint to go on from. Sets a damaged model's files aside."""
        if not self.finished:
            return False, self.checkpoints.newest_whole()
        if not (files := damaged(self.path, read_record(self.path / RESULTS).get("files"))):
            return True, None
        fault = f"The run in {self.path} has finished, but its {files[0].name} is missing or has changed"
        if (checkpoint := self.checkpoints.newest_whole()) is None:
            raise ValueError(f"{fault}, and it has no checkpoint. Restore that file, or choose another --output_dir.")
        kept = " What is there is kept as .damaged." * files[0].exists()
        logger.warning("%s. Restoring it from %s.%s", fault, checkpoint.name, kept)
        for file in filter(Path.exists, files):
            set_aside(file)
        return False, checkpoint

    def _record(self) -> dict[str, Any]:
        """Empty until the run has begun."""
        return read_record(self.path / RUN) if (self.path / RECIPE).is_file() else {}

    @property
    def reader_version(self) -> int:
        """A run reads its data as it did when it began."""
        return run.get("reader_version", 1) if (run := self._record()) else READER_VERSION

    def as_begun(self, recipe: Recipe) -> Recipe:
        """Returns `recipe` with the defaults that the run in this folder began with, if those have changed since."""
        if self.reader_version < 4:  # Release 0.1 began it.
            return with_defaults_of(load_recipe(self.path / RECIPE), recipe)
        return recipe

    def reads_elsewhere(self, recipe: Recipe) -> bool:
        """Whether the run began with its data under another name. `check_data` then tells if it is the same."""
        names = recipe.data, os.path.abspath(recipe.data or "")  # a path that is gone stays relative
        return bool(self._record()) and load_recipe(self.path / RECIPE).data not in names

    def dataset_revision(self, recipe: Recipe) -> str | None:
        """The commit of the Hub data set that the run began with."""
        return None if self.reads_elsewhere(recipe) else self._record().get("dataset_revision")

    def check_data(self, recipe: Recipe, data_fingerprint: str, digest: str | None = None) -> None:
        run = self._record()
        before, now = (str(each or "").partition(":") for each in (run.get("data_digest"), digest))
        if run.get("data_fingerprint", data_fingerprint) != data_fingerprint or (before[0] == now[0] and before != now):
            fault = "has changed since" if not self.reads_elsewhere(recipe) else "is not the data with which"
            raise ValueError(
                f"{recipe.data} {fault} the run in {self.path} began. Restore the data, or choose another --output_dir."
            )

    def check_room(self, model_bytes: int, checkpoint_bytes: int, checkpoints: int) -> None:
        """`checkpoints` is the most that will exist at once."""
        needed = max(0, checkpoints * checkpoint_bytes - self.checkpoints.held_bytes()) + model_bytes
        if needed > (free := shutil.disk_usage(self.path).free):
            raise OSError(
                f"This run needs about {needed / 1e9:.3g} GB in {self.path}, and that disk has {free / 1e9:.3g} GB "
                "free. Free some space, lower --save_total_limit, or choose another --output_dir."
            )

    def is_visible(self) -> bool:
        """Whether this process sees the folder that the first one has claimed."""
        return (self.path / _LOCK).exists()

    @contextmanager
    def claimed(self, recipe: Recipe) -> Iterator[None]:
        """Holds the folder for a run of `recipe`. Refuses one that is in use or holds anything else."""
        self._check_fits(recipe)
        created = not self.path.exists()
        self.path.mkdir(parents=True, exist_ok=True)
        lock = FileLock(self.path / _LOCK)
        try:
            lock.acquire(blocking=False)
        except Timeout:
            raise OSError(f"Another run is training in {self.path}. Stop it, or choose another --output_dir.") from None
        try:
            for folder in (self.path, self.checkpoints.folder):
                for leftover in folder.glob(f"{PARTIAL_PREFIX}*"):
                    shutil.rmtree(leftover) if leftover.is_dir() else leftover.unlink()
            yield
        finally:
            (self.path / _LOCK).unlink(missing_ok=True)
            lock.release()
            if created and not any(self.path.iterdir()):
                self.path.rmdir()

    def _check_fits(self, recipe: Recipe) -> None:
        if not self.path.exists():
            return
        if recipe.init_from and Path(recipe.init_from).resolve() == self.path.resolve():
            raise FileExistsError(f"{self.path} holds the model that init_from names. Choose another --output_dir.")
        if not self.path.is_dir():
            raise FileExistsError(f"{self.path} is a file. Choose another --output_dir.")
        if (self.path / RUN).is_file() and (self.path / RECIPE).is_file():
            saved = load_recipe(self.path / RECIPE)
            source = {name: getattr(recipe, name) for name in _SOURCE if hasattr(recipe, name) and hasattr(saved, name)}
            may_move = saved.data != recipe.data and not {saved.data, recipe.data} & set(BUILT_IN_DATA)
            if changed := differences(replace(saved, **source) if may_move else saved, recipe):
                raise ValueError(
                    f"{self.path} holds a run of a different recipe: {'; '.join(changed)}. Choose another "
                    f"--output_dir, or resume that run with {self.path / RECIPE} as the recipe and no changes. To "
                    "train a finished run further, give it as --init_from."
                )
            return
        ours = (_LOCK, RUN, PARTIAL_PREFIX)
        if any(not entry.name.startswith(ours) for entry in self.path.iterdir()):
            raise FileExistsError(f"{self.path} is not empty and holds no run to resume. Choose another --output_dir.")

    def begin(
        self,
        recipe: Recipe,
        data_fingerprint: str,
        step: int,
        processes: int,
        device: str,
        dataset_revision: str | None = None,
        digest: str | None = None,
    ) -> None:
        """Records this start, and forgets what was logged after `step`: those steps will be taken again."""
        self.check_data(recipe, data_fingerprint, digest)
        start = {"step": step, "processes": processes, "device": device, "versions": library_versions()}
        data = {"data_fingerprint": data_fingerprint, "data_digest": digest, "reader_version": self.reader_version}
        starts = [*self._record().get("starts", []), start]
        write_record(self.path / RUN, **data, dataset_revision=dataset_revision, starts=starts)
        write_text(self.path / RECIPE, yaml.safe_dump(resolved(recipe), sort_keys=False))
        write_text(self.path / METRICS, "".join(self._lines_up_to(step)))

    def logged(self, step: int) -> Iterator[dict[str, Any]]:
        return map(json.loads, self._lines_up_to(step))

    def _lines_up_to(self, step: int) -> Iterator[str]:
        if (self.path / METRICS).is_file():
            for line in (self.path / METRICS).read_text(encoding="utf-8", errors="replace").splitlines(keepends=True):
                try:
                    if line.endswith("\n") and json.loads(line)["step"] <= step:
                        yield line
                except (ValueError, KeyError, TypeError):
                    continue  # cut short by a crash

    def log(self, metrics: dict[str, Any]) -> None:
        """Appends a line to metrics.jsonl."""
        line = strict_json(metrics)
        with (self.path / METRICS).open("a", encoding="utf-8") as file:
            file.write(line + "\n")
