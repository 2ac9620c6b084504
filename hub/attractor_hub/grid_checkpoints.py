"""Finds and opens a puzzle checkpoint of TRM, HRM or the paper's authors.

TRM is the Tiny Recursive Model, and HRM is the Hierarchical Reasoning Model. The paper is "Solve the Loop". All
three become our *grid model*, which solves Sudoku or mazes. Models of ARC, another benchmark of grids, do not convert.

Such a run has no `config.json`. TRM and HRM write files of weights named like `step_6510`, and their settings into
`all_config.yaml` beside those. The authors write files such as `last.pt`, which hold both weights and settings.

A user may name the run's folder or one file in it, either locally or on the Hub (`owner/name/folder/file`). This module
picks the files and reads them. `grid_format.py` then translates the settings and the weights.
"""

import logging
import re
from pathlib import Path, PurePosixPath
from typing import Any, NamedTuple

from huggingface_hub import hf_hub_download, list_repo_files
from huggingface_hub.utils import httpx

from attractor_data.files.hub_names import is_hub_id
from attractor_data.files.yaml_files import read_fields
from modeling_attractor import AttractorForGridReasoning

from .grid_format import ARC_REFUSAL, AUTHORS, family_of, translate_grid_model, unwrap_weights
from .sources import find_file
from .weights import read_tensors

logger = logging.getLogger(__name__)

_SETTINGS_FILE = "all_config.yaml"
_NUMBERED_CHECKPOINT = re.compile(r"step[_-](\d+)(\.pt)?")
# The names of a run's final weights, in order of preference. `_PUZZLE_FINAL_NAMES` mark a folder as a puzzle run,
# whereas a language model may use the other names too.
_PUZZLE_FINAL_NAMES = ("last.pt", "checkpoint")
_FINAL_NAMES = (*_PUZZLE_FINAL_NAMES, "model.pt", "pytorch_model.bin", "model.safetensors")
_ARC_DATA_NAME = re.compile(r"arc[-_\d]", re.IGNORECASE)


class GridCheckpoint(NamedTuple):
    """Holds a checkpoint that has been opened.

    Attributes:
        model: Our model, with the checkpoint's weights.
        family: The code that trained it, which is "TRM", "HRM" or "authors".
        repo_id: The Hub repository that it came from, or None if it is local.
    """

    model: AttractorForGridReasoning
    family: str
    repo_id: str | None


class _RunFolder(NamedTuple):
    """Describes the folder that holds a run's files.

    Attributes:
        repo_id: The Hub repository that the folder is in, or None for a local folder.
        path: The folder's path, on this machine or within the repository.
        file_names: The names of the files in the folder.
        chosen_file: The name of the file that the user named, or None if the user named the folder.
    """

    repo_id: str | None
    path: Path | PurePosixPath
    file_names: list[str]
    chosen_file: str | None

    def fetch(self, name: str) -> Path:
        """Returns the local path of one of the files, which is downloaded if it is on the Hub."""
        if self.repo_id is None:
            return Path(self.path, name)
        return Path(hf_hub_download(self.repo_id, str(self.path / name)))


def is_grid_checkpoint(source: str) -> bool:
    """Tells whether a source should be opened as a puzzle checkpoint, and not as a model with a `config.json`.

    Only names are looked at. A local folder counts if it has no `config.json`, and has the settings or a checkpoint of
    a puzzle run. A local file counts unless it is JSON. A source on the Hub counts if it has a path within the
    repository, or has no `config.json`.

    Args:
        source: A local path, or a Hub repository that may be followed by a path within it.
    """
    path = Path(source)
    if path.is_dir():
        names = [file.name for file in path.iterdir()]
        if "config.json" in names:
            return False
        return _SETTINGS_FILE in names or _latest_checkpoint(names, _PUZZLE_FINAL_NAMES) is not None

    repo_id, path_in_repo = _split_hub_path(source)
    if is_hub_id(repo_id):
        return bool(path_in_repo) or find_file(source, "config.json") is None
    return path.is_file() and path.suffix != ".json"


def open_grid_checkpoint(source: str) -> GridCheckpoint:
    """Builds our grid model from a checkpoint of TRM, HRM or the paper's authors, in memory.

    If the source is a folder, its latest checkpoint is read. If the checkpoint has a moving average of the weights,
    that average is used.

    Args:
        source: A run's folder or one of its files, locally or on the Hub.

    Returns:
        The model, and where it came from.

    Raises:
        FileNotFoundError: If there is no checkpoint, or the run's settings are missing.
        ValueError: If the checkpoint is damaged, or is of a kind that does not convert.
    """
    folder = _find_run_folder(source)
    file_name = folder.chosen_file
    if file_name in (None, _SETTINGS_FILE):
        file_name = _latest_checkpoint(folder.file_names)
    if not file_name:
        raise FileNotFoundError(f"{source} has no config.json, and no checkpoint such as step_1000 or last.pt.")

    # The settings are read first, so that a run on ARC is refused before gigabytes of weights are downloaded.
    family = None
    settings: dict[str, Any] = {}
    if _SETTINGS_FILE in folder.file_names:
        settings = _read_settings_file(folder.fetch(_SETTINGS_FILE))
        family = family_of(str(settings.get("name")))

    if file_name != folder.chosen_file:
        logger.info("Reading %s.", file_name)
    checkpoint = read_tensors(folder.fetch(file_name))
    # Only the authors' checkpoints hold their own settings.
    if _section(checkpoint, "model_config"):
        family = AUTHORS
        settings = _section(checkpoint, "train_config") | _section(checkpoint, "model_config")
    if family is None:
        raise FileNotFoundError(f"{source} does not say how its model loops. Put the run's {_SETTINGS_FILE} beside it.")

    # The weights are under one of these keys, or are the whole file. Their moving averages, where present, replace
    # them.
    state_dict = _section(checkpoint, "model_state") or _section(checkpoint, "model") or checkpoint
    averaged_weights = _section(checkpoint, "ema_state")
    weights = unwrap_weights(state_dict) | unwrap_weights(averaged_weights)
    model = translate_grid_model(family, settings, weights)
    return GridCheckpoint(model, family, folder.repo_id)


def _split_hub_path(source: str) -> tuple[str, str]:
    """Splits `owner/name/some/path` into the repository and the path within it, which may be empty."""
    parts = source.split("/")
    repo_id = "/".join(parts[:2])
    path_in_repo = "/".join(parts[2:]).strip("/")
    return repo_id, path_in_repo


def _latest_checkpoint(names: list[str], final_names: tuple[str, ...] = _FINAL_NAMES) -> str | None:
    """Returns the name of the final weights, or else that of the checkpoint with the highest step, or else None."""
    for name in final_names:
        if name in names:
            return name
    names_by_step = {}
    for name in names:
        match = _NUMBERED_CHECKPOINT.fullmatch(name)
        if match:
            names_by_step[int(match[1])] = name
    return names_by_step[max(names_by_step)] if names_by_step else None


def _find_run_folder(source: str) -> _RunFolder:
    """Lists the folder that `source` names, or the folder of the file that it names."""
    repo_id, path_in_repo = _split_hub_path(source)
    if is_hub_id(repo_id):
        return _find_run_folder_on_hub(source, repo_id, PurePosixPath(path_in_repo))

    path = Path(source)
    chosen_file = None
    if not path.is_dir():
        chosen_file = path.name
        path = path.parent
    file_names = [file.name for file in path.iterdir() if file.is_file()]
    return _RunFolder(None, path, file_names, chosen_file)


def _find_run_folder_on_hub(source: str, repo_id: str, path: PurePosixPath) -> _RunFolder:
    """Lists a folder of a Hub repository, and raises if the checkpoints are in another of its folders."""
    try:
        repo_files = [PurePosixPath(name) for name in list_repo_files(repo_id)]
    except (OSError, httpx.HTTPError) as error:
        raise FileNotFoundError(f"{source} is no file or folder here, and the Hub does not list {repo_id}.") from error

    chosen_file = None
    if path in repo_files:
        chosen_file = path.name
        path = path.parent
    file_names = [file.name for file in repo_files if file.parent == path]

    if chosen_file is None and _latest_checkpoint(file_names) is None:
        run_folders = [str(file.parent) for file in repo_files if _latest_checkpoint([file.name])]
        if run_folders:
            raise FileNotFoundError(
                f"{source} has no checkpoint at that level. Name a folder, as in {repo_id}/{min(run_folders)}."
            )
    return _RunFolder(repo_id, path, file_names, chosen_file)


def _read_settings_file(path: Path) -> dict[str, Any]:
    """Returns the settings of the architecture and its loss from a TRM or HRM run, unless the run trained on ARC."""
    run_config = read_fields(path, "TRM or HRM configuration")
    architecture = run_config.get("arch")
    if not isinstance(architecture, dict):
        raise ValueError(f"{path} has no arch. Give the {_SETTINGS_FILE} that the run wrote.")

    data_paths = run_config.get("data_paths") or [run_config.get("data_path")]
    for data_path in data_paths:
        if _ARC_DATA_NAME.match(Path(str(data_path)).name):
            raise ValueError(ARC_REFUSAL)

    # The loss has a `name` too, which must not replace that of the architecture.
    return architecture | _section(architecture, "loss") | {"name": architecture.get("name")}


def _section(mapping: dict[str, Any], key: str) -> dict[str, Any]:
    """Returns the dictionary under a key, or an empty one if the key is absent or holds anything else."""
    value = mapping.get(key)
    return value if isinstance(value, dict) else {}
