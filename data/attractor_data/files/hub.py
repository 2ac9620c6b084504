"""Lists and downloads the files of a Hub data set, and retries after network faults.

The Hub limits how many requests a user may make. So the functions that read data take a `RunOnce`, through which one
process of a job asks the Hub and shares the answer with the others.

`huggingface_hub` retries a read for only about 20 seconds, and never after a signed address has expired. A run of
several days must outlast more than that, so `with_retries` goes around it.

A *job* is all the processes of one launch, such as one for each GPU. A *signed address* is the temporary URL to which
the Hub redirects a download.
"""

import logging
import time
from collections.abc import Callable
from functools import partial
from http import HTTPStatus
from pathlib import Path
from typing import Any, TypeVar

import datasets
from huggingface_hub import HfApi, HfFileSystem, hf_hub_download
from huggingface_hub.errors import HfHubHTTPError
from huggingface_hub.utils import httpx, parse_ratelimit_headers

from .formats import DATA_SUFFIXES, TOKEN_FILE_SUFFIX, format_suffix
from .hub_names import is_hub_id, split_revision
from .splits import SPLIT_NAMES, MissingSplit

logger = logging.getLogger(__name__)

T = TypeVar("T")

RunOnce = Callable[[Callable[[], Any]], Any]
"""Runs an action in one process of a job, and returns its result in every process."""

# These are the waits before each retry, which add up to about five minutes.
RETRY_SECONDS = (1, 2, 4, 8, 16, 32, 60, 60, 60, 60)
# Before anything has been read, a fault more likely means that there is no network at all, so fewer retries are made.
FIRST_CONTACT_RETRIES = 3


def run_in_this_process(action: Callable[[], T]) -> T:
    """Serves as the `RunOnce` of a job that has a single process.

    Args:
        action: The function to call.

    Returns:
        What the function returned.
    """
    return action()


def is_hub_dataset(source: str) -> bool:
    """Tells whether a source of data should be looked for on the Hub.

    Args:
        source: A name or a path that a user gave, perhaps with "@revision".

    Returns:
        Whether it has the form of a Hub name. A name such as "train.csv" is a mistyped file, and gives False.
    """
    name, _ = split_revision(source)
    return is_hub_id(name) and format_suffix(Path(name)) not in (*DATA_SUFFIXES, TOKEN_FILE_SUFFIX)


def current_commit(source: str) -> str:
    """Asks the Hub which commit a data set's name stands for now, so that a run can resume on the same data.

    Args:
        source: The data set, as "owner/name" or "owner/name@revision".

    Returns:
        The hash of the commit.

    Raises:
        FileNotFoundError: The data set does not exist, or the user may not read it.
        ConnectionError: The Hub cannot be reached.
    """
    name, revision = split_revision(source)
    info = _first_contact(lambda: HfApi().dataset_info(name, revision=revision), source)
    return str(info.sha)


def hub_files(source: str, config: str | None, split: str) -> list[str]:
    """Lists the files of one split of a Hub data set.

    Args:
        source: The data set, as "owner/name" or "owner/name@revision".
        config: The name of the data set's configuration, or None for its default.
        split: The name of the split. "validation" also finds a split that is called "dev", and so on.

    Returns:
        The "hf://" paths of the files, all at one commit.

    Raises:
        FileNotFoundError: The data set does not exist, or the user may not read it.
        MissingSplit: The data set has no such split.
        ConnectionError: The Hub cannot be reached.
    """
    name, revision = split_revision(source)
    builder = _first_contact(lambda: datasets.load_dataset_builder(name, config, revision=revision), source)
    files_by_split = builder.config.data_files or {}
    if split in files_by_split:
        return list(files_by_split[split])
    for spelling, files in files_by_split.items():
        if SPLIT_NAMES.get(str(spelling).lower()) == split:
            return list(files)
    available = ", ".join(map(str, files_by_split))
    raise MissingSplit(f"{source} has no split {split!r}. Pass one of {available} as --data_split.")


def download_files(source: str, files: list[str], max_bytes: int, once: RunOnce = run_in_this_process) -> list[Path]:
    """Downloads the files of a data set that cannot be streamed.

    Args:
        source: The name of the data set, for messages.
        files: The paths that `hub_files` listed.
        max_bytes: The total size past which nothing is downloaded.
        once: Lets one process download first. The processes that share its cache then ask the Hub nothing.

    Returns:
        The local copies, in the order of `files`.

    Raises:
        ValueError: A file has an unknown format, or the files are too large.
        ConnectionError: The Hub cannot be reached.
    """
    for path in map(Path, files):
        if format_suffix(path) not in DATA_SUFFIXES:
            raise ValueError(f"{source} has files such as {path.name}. Use one in {', '.join(DATA_SUFFIXES)}.")
    resolved_files = once(partial(_fill_download_cache, source, files, max_bytes))
    return [_download_file(resolved) for resolved in resolved_files]


def with_retries(action: Callable[[], T], description: str, max_retries: int | None = None) -> T:
    """Calls a function again after each network fault, waiting longer each time and as long as the server asks.

    Args:
        action: The function that reads from the Hub.
        description: What is being read, for messages.
        max_retries: The most retries, or None for all of `RETRY_SECONDS`. This does not apply while the server asks
            for a wait, which shows that it can be reached.

    Returns:
        What the function returned.

    Raises:
        ConnectionError: The fault outlasted the retries. An error that no retry can cure is raised as it is.
    """
    retries = 0
    while True:
        try:
            return action()
        except Exception as error:
            requested_seconds = _requested_wait(error)
            if requested_seconds is None:
                raise
            waits = RETRY_SECONDS if requested_seconds else RETRY_SECONDS[:max_retries]
            if retries >= len(waits):
                raise ConnectionError(
                    f"Could not read {description} ({error}). "
                    "Check the name and the network, then run the same command again."
                ) from error
            seconds = max(requested_seconds, waits[retries])
            logger.warning("Could not read %s (%s). Trying again in %d s.", description, type(error).__name__, seconds)
            time.sleep(seconds)
            retries += 1


def _first_contact(action: Callable[[], T], source: str) -> T:
    """Makes the first request about a data set, with few retries, and reports a refusal as a likely wrong name."""
    try:
        return with_retries(action, source, FIRST_CONTACT_RETRIES)
    except (FileNotFoundError, HfHubHTTPError) as error:
        raise FileNotFoundError(
            f"{source} is neither a local path nor a data set that can be read from the Hub. "
            f"Check the name; for a private or gated one, run `hf auth login`. ({error})"
        ) from error


def _requested_wait(error: BaseException | None) -> float | None:
    """Returns the seconds that the server asks us to wait, 0 if it does not say, or None if retrying cannot help."""
    while error is not None:
        if isinstance(error, HfHubHTTPError):
            return _wait_after_response(error.response.status_code, error.response.headers)
        if isinstance(error, ConnectionError | TimeoutError | httpx.TransportError):
            return 0
        error = error.__cause__  # Libraries wrap a network fault in errors of their own.
    return None


def _wait_after_response(status: int, headers: Any) -> float | None:
    """Returns the seconds to wait after an HTTP error, 0 if the server does not say, or None if retrying cannot help.

    A retry can help after an expired signed address, a rate limit, a timeout or a fault of the server.
    """
    # The Hub gives a reason when it forbids something. Its storage gives none when a signed address has expired.
    has_reason = "x-error-code" in headers or "x-error-message" in headers
    has_expired = status == HTTPStatus.FORBIDDEN and not has_reason
    is_rate_limited = status == HTTPStatus.TOO_MANY_REQUESTS
    is_server_fault = status == HTTPStatus.REQUEST_TIMEOUT or status >= HTTPStatus.INTERNAL_SERVER_ERROR
    if not (has_expired or is_rate_limited or is_server_fault):
        return None

    retry_after = headers.get("retry-after", "")
    if retry_after.isdigit():
        return float(retry_after)
    rate_limit = parse_ratelimit_headers(headers)
    if is_rate_limited and rate_limit:
        return rate_limit.reset_in_seconds
    return 0


def _fill_download_cache(source: str, files: list[str], max_bytes: int) -> list[Any]:
    """Checks the total size and downloads the files. It returns each file's repository, revision and path there.

    One process of a job runs this function. With its result, the others find the files in the cache of
    `huggingface_hub`.
    """
    hub = HfFileSystem()
    total_bytes = with_retries(lambda: sum(hub.size(file) for file in files), source)
    if total_bytes > max_bytes:
        raise ValueError(
            f"{source} cannot be streamed, and is over the limit of {max_bytes // 10**9} GB for a download. "
            "Fetch it with `hf download` and pass the folder."
        )
    resolved_files = [hub.resolve_path(file) for file in files]
    for resolved in resolved_files:
        _download_file(resolved)
    return resolved_files


def _download_file(resolved: Any) -> Path:
    """Returns the local copy of a file that `HfFileSystem` has resolved, and downloads it if it is not cached."""
    download = partial(
        hf_hub_download, resolved.repo_id, resolved.path_in_repo, repo_type="dataset", revision=resolved.revision
    )
    return Path(with_retries(download, resolved.path_in_repo))
