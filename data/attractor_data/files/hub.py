"""Finds and fetches the files of a Hub data set."""

import logging
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any, TypeVar

import datasets
from huggingface_hub import HfApi, HfFileSystem, hf_hub_download
from huggingface_hub.errors import HfHubHTTPError
from huggingface_hub.utils import httpx, parse_ratelimit_headers

from .lines import plain_suffix
from .names import is_hub_id, without_revision
from .splits import SPLIT_NAMES, MissingSplit
from .tables import DATA_SUFFIXES, TOKEN_SUFFIX

logger = logging.getLogger(__name__)
T = TypeVar("T")

RETRY_SECONDS = (1, 2, 4, 8, 16, 32, 60, 60, 60, 60)
# Before anything has been read, a fault more likely means that there is no network at all.
FIRST_CONTACT_RETRIES = 3


Once = Callable[[Callable[[], Any]], Any]
"""Runs an action in one process of a job, and gives every process its result. The Hub limits a user's requests."""


def alone(action: Callable[[], T]) -> T:
    return action()


def is_hub_dataset(source: str) -> bool:
    name = without_revision(source)[0]
    return is_hub_id(name) and plain_suffix(Path(name)) not in (*DATA_SUFFIXES, TOKEN_SUFFIX)


def _seconds_asked_for(error: BaseException | None) -> float | None:
    """How long the server wants us to wait, or 0. None if the fault will not pass."""
    while error is not None:
        if isinstance(error, HfHubHTTPError):
            status, headers = error.response.status_code, error.response.headers
            # The Hub gives a reason when it forbids. Storage does not, when a signed address has expired.
            expired = status == 403 and not {"x-error-code", "x-error-message"} & set(headers)
            if not (expired or status in (408, 429) or status >= 500):
                return None
            limit = parse_ratelimit_headers(headers)
            asked = headers.get("retry-after", "")
            return float(asked) if asked.isdigit() else limit.reset_in_seconds if limit and status == 429 else 0
        if isinstance(error, ConnectionError | TimeoutError | httpx.TransportError):
            return 0
        error = error.__cause__
    return None


def retrying(action: Callable[[], T], what: str, retries: int | None = None) -> T:
    """Tries again after a network fault, waiting longer each time, and at least as long as the server asks."""
    attempt = 0
    while True:
        try:
            return action()
        except Exception as error:
            if (asked := _seconds_asked_for(error)) is None:
                raise
            if attempt >= len(RETRY_SECONDS[: None if asked else retries]):
                raise ConnectionError(
                    f"Could not read {what} ({error}). Check the name and the network, then run the same command again."
                ) from error
            seconds = max(asked, RETRY_SECONDS[attempt])
            logger.warning("Could not read %s (%s). Trying again in %d s.", what, type(error).__name__, seconds)
            time.sleep(seconds)
            attempt += 1


def _first_contact(action: Callable[[], T], source: str) -> T:
    try:
        return retrying(action, source, FIRST_CONTACT_RETRIES)
    except (FileNotFoundError, HfHubHTTPError) as error:
        raise FileNotFoundError(
            f"{source} is neither a local path nor a data set that can be read from the Hub. "
            f"Check the name; for a private or gated one, run `hf auth login`. ({error})"
        ) from error


def current_commit(source: str) -> str:
    name, revision = without_revision(source)
    return str(_first_contact(lambda: HfApi().dataset_info(name, revision=revision), source).sha)


def hub_files(repo_id: str, config: str | None, split: str) -> list[str]:
    """Addresses of a split's files, all at one commit of the data set, which may be given as `owner/name@revision`."""
    name, revision = without_revision(repo_id)
    builder = _first_contact(lambda: datasets.load_dataset_builder(name, config, revision=revision), repo_id)
    splits = builder.config.data_files or {}
    if split not in splits:
        split = next((name for name in splits if SPLIT_NAMES.get(str(name).lower()) == split), split)
    if split not in splits:
        raise MissingSplit(
            f"{repo_id} has no split {split!r}. Pass one of {', '.join(map(str, splits))} as --data_split."
        )
    return list(splits[split])


def download(repo_id: str, files: list[str], most_bytes: int, once: Once = alone) -> list[Path]:
    """Local copies of what `hub_files` lists, for data that cannot be streamed."""
    if unknown := [file for file in files if plain_suffix(Path(file)) not in DATA_SUFFIXES]:
        raise ValueError(f"{repo_id} has files such as {Path(unknown[0]).name}. Use one in {', '.join(DATA_SUFFIXES)}.")

    def fetch(at: Any) -> Path:
        get = partial(hf_hub_download, at.repo_id, at.path_in_repo, repo_type="dataset", revision=at.revision)
        return Path(retrying(get, at.path_in_repo))

    def fetch_first() -> list[Any]:
        hub = HfFileSystem()
        if retrying(lambda: sum(hub.size(file) for file in files), repo_id) > most_bytes:
            raise ValueError(
                f"{repo_id} cannot be streamed, and is over the limit of {most_bytes // 10**9} GB for a download. "
                "Fetch it with `hf download` and pass the folder."
            )
        places = list(map(hub.resolve_path, files))
        for at in places:
            fetch(at)
        return places

    # Processes that share the first one's cache find the files there, and ask nothing.
    return list(map(fetch, once(fetch_first)))
