"""Finds and fetches the files of a Hub data set."""

import logging
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar

import datasets
from huggingface_hub import HfFileSystem, hf_hub_download
from huggingface_hub.errors import HfHubHTTPError
from huggingface_hub.utils import httpx

from .lines import plain_suffix
from .names import is_hub_id
from .tables import DATA_SUFFIXES

logger = logging.getLogger(__name__)
T = TypeVar("T")

RETRY_SECONDS = (1, 2, 4, 8, 16, 32, 60, 60, 60, 60)
# Before anything has been read, a fault more likely means that there is no network at all.
FIRST_CONTACT_RETRIES = 3


def is_hub_dataset(source: str) -> bool:
    return is_hub_id(source) and plain_suffix(Path(source)) not in DATA_SUFFIXES


def _is_passing_fault(error: BaseException | None) -> bool:
    while error is not None:
        if isinstance(error, HfHubHTTPError):
            return error.response.status_code in (408, 429) or error.response.status_code >= 500
        if isinstance(error, ConnectionError | TimeoutError | httpx.TransportError):
            return True
        error = error.__cause__
    return False


def retrying(action: Callable[[], T], what: str, retries: int | None = None) -> T:
    """Tries again after a network fault, waiting longer each time."""
    waits = iter(RETRY_SECONDS[:retries])
    while True:
        try:
            return action()
        except Exception as error:
            if not _is_passing_fault(error):
                raise
            if (seconds := next(waits, None)) is None:
                raise ConnectionError(
                    f"Could not read {what} ({error}). Check the name and the network, then run the same command again."
                ) from error
            logger.warning("Could not read %s (%s). Trying again in %d s.", what, type(error).__name__, seconds)
            time.sleep(seconds)


def hub_files(repo_id: str, config: str | None, split: str) -> list[str]:
    """Addresses of a split's files, all at one revision of the data set."""
    try:
        builder = retrying(lambda: datasets.load_dataset_builder(repo_id, config), repo_id, FIRST_CONTACT_RETRIES)
    except (FileNotFoundError, HfHubHTTPError) as error:
        raise FileNotFoundError(
            f"{repo_id} is neither a local path nor a data set that can be read from the Hub. "
            f"Check the name; for a private or gated one, run `hf auth login`. ({error})"
        ) from error
    splits = builder.config.data_files or {}
    if split not in splits:
        raise ValueError(
            f"{repo_id} has no split {split!r}. Pass one of {', '.join(map(str, splits))} as --data_split."
        )
    return list(splits[split])


def download(repo_id: str, files: list[str], most_bytes: int) -> list[Path]:
    """Local copies of what `hub_files` lists, for data that cannot be streamed."""
    hub = HfFileSystem()
    if unknown := [file for file in files if plain_suffix(Path(file)) not in DATA_SUFFIXES]:
        raise ValueError(f"{repo_id} has files such as {Path(unknown[0]).name}. Use one in {', '.join(DATA_SUFFIXES)}.")
    if retrying(lambda: sum(hub.size(file) for file in files), repo_id) > most_bytes:
        raise ValueError(
            f"{repo_id} cannot be streamed, and is over the limit of {most_bytes // 10**9} GB for a download. "
            "Fetch it with `hf download` and pass the folder."
        )

    def fetch(file: str) -> Path:
        at: Any = hub.resolve_path(file)
        path = retrying(
            lambda: hf_hub_download(at.repo_id, at.path_in_repo, repo_type="dataset", revision=at.revision), file
        )
        return Path(path)

    return [fetch(file) for file in files]
