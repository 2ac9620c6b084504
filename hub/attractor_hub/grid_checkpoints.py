"""Finds and opens a puzzle checkpoint of TRM, HRM or the paper's authors: a file, a folder, or a name on the Hub."""

import logging
import re
from collections.abc import Callable
from functools import partial
from pathlib import Path, PurePosixPath
from typing import Any, NamedTuple

from huggingface_hub import hf_hub_download, list_repo_files
from huggingface_hub.utils import httpx

from attractor_data.files.names import is_hub_id
from attractor_data.files.yaml_files import read_fields
from modeling_attractor import AttractorForGridReasoning

from .grid_format import ARC_REFUSAL, AUTHORS, bare_names, family_of, translate_grid
from .sources import find_file
from .weights import read_tensors

logger = logging.getLogger(__name__)

SETTINGS = "all_config.yaml"
_NUMBERED = re.compile(r"step[_-](\d+)(\.pt)?")
_LATEST = ("last.pt", "checkpoint", "model.pt", "pytorch_model.bin", "model.safetensors")


class Converted(NamedTuple):
    model: AttractorForGridReasoning
    family: str
    repository: str | None


def _on_the_hub(source: str) -> tuple[str, str] | None:
    """The repository, and the path within it."""
    repository, inside = "/".join(source.split("/")[:2]), "/".join(source.split("/")[2:])
    return (repository, inside.strip("/")) if is_hub_id(repository) else None


def is_foreign(source: str) -> bool:
    """Whether it can only be one of these, and no model of ours or language model of the authors'."""
    if Path(source).is_dir():
        names = [file.name for file in Path(source).iterdir()]
        return "config.json" not in names and (SETTINGS in names or bool(_newest(names, _LATEST[:2])))
    if hub := _on_the_hub(source):
        return bool(hub[1]) or find_file(source, "config.json") is None
    return Path(source).is_file() and Path(source).suffix != ".json"


def _newest(names: list[str], usual: tuple[str, ...] = _LATEST) -> str | None:
    numbered = {int(found[1]): name for name in names if (found := _NUMBERED.fullmatch(name))}
    return next((name for name in usual if name in names), numbered[max(numbered)] if numbered else None)


def _listing(source: str) -> tuple[list[str], Callable[[str], Any], str | None]:
    """The files of its folder, how to get one, and the one that `source` itself names."""
    if not (hub := _on_the_hub(source)):
        folder, chosen = (path, None) if (path := Path(source)).is_dir() else (path.parent, path.name)
        return [file.name for file in folder.iterdir() if file.is_file()], folder.joinpath, chosen
    try:
        files, inside = list(map(PurePosixPath, list_repo_files(hub[0]))), PurePosixPath(hub[1])
    except (OSError, httpx.HTTPError) as error:
        raise FileNotFoundError(f"{source} is no file or folder here, and the Hub does not list {hub[0]}.") from error
    parent, chosen = (inside.parent, inside.name) if inside in files else (inside, None)
    names = [file.name for file in files if file.parent == parent]
    if not (chosen or _newest(names)) and (others := sorted({str(f.parent) for f in files if _newest([f.name])})):
        raise FileNotFoundError(f"{source} has no checkpoint at that level. Name a folder, as in {hub[0]}/{others[0]}.")
    return names, lambda name: hf_hub_download(hub[0], str(parent / name)), chosen


def _run_settings(path: Path) -> tuple[str, dict[str, Any]]:
    """An ARC run is told by its data's name, before gigabytes are fetched."""
    run = read_fields(path, "TRM or HRM configuration")
    if not isinstance(settings := run.get("arch"), dict):
        raise ValueError(f"{path} has no arch. Give the {SETTINGS} that the run wrote.")
    data = run.get("data_paths") or [run.get("data_path")]
    if any(re.match(r"arc[-_\d]", Path(str(each)).name, re.IGNORECASE) for each in data):
        raise ValueError(ARC_REFUSAL)
    loss = settings.get("loss")
    return family_of(str(settings.get("name"))), settings | (loss if isinstance(loss, dict) else {})


def open_checkpoint(source: str) -> Converted:
    """Of several steps it takes the last, and the moving average of the weights where there is one."""
    names, fetch, chosen = _listing(source)
    if not (name := _newest(names) if chosen in (None, SETTINGS) else chosen):
        raise FileNotFoundError(f"{source} has no config.json, and no checkpoint such as step_1000 or last.pt.")
    described = _run_settings(Path(fetch(SETTINGS))) if SETTINGS in names else None
    if name != chosen:
        logger.info("Reading %s.", name)
    stored = read_tensors(Path(fetch(name)))
    part = partial(_part, stored)
    if part("model_config"):
        described = AUTHORS, part("train_config") | part("model_config")
    if described is None:
        raise FileNotFoundError(f"{source} does not say how its model loops. Put the run's {SETTINGS} beside it.")
    weights = bare_names(part("model_state") or part("model") or stored) | bare_names(part("ema_state"))
    hub = _on_the_hub(source)
    return Converted(translate_grid(*described, weights), described[0], hub[0] if hub else None)


def _part(stored: dict[str, Any], key: str) -> dict[str, Any]:
    return stored[key] if isinstance(stored.get(key), dict) else {}
