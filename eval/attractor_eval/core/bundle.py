"""Finds, downloads and unpacks the *bundle*, the zip file that holds the data of all CORE tasks.

A zip file is unpacked once, into the cache. A lock keeps processes that start together from doing that twice.

CORE is the suite of 22 benchmark tasks from DataComp-LM (DCLM). The private functions take a `source_name`, which is
the path or address that their errors show to the user.
"""

import hashlib
import logging
import shutil
import tempfile
import zipfile
from pathlib import Path, PurePosixPath

from filelock import FileLock
from huggingface_hub import cached_assets_path
from huggingface_hub.utils import httpx

from attractor_data.files.atomic import atomic_folder

logger = logging.getLogger(__name__)

BUNDLE_URL = "https://karpathy-public.s3.us-west-2.amazonaws.com/eval_bundle.zip"
# A download, or the contents of a zip file, may be this large. The limit keeps a wrong file from filling the disk.
MAX_BUNDLE_BYTES = 2 * 10**9
_TIMEOUT_SECONDS = 60


def default_cache() -> Path:
    """Returns the folder for the bundle and for finished scores, within Hugging Face's cache."""
    return cached_assets_path("modeling-attractor", "core")


def find_bundle(source: str | Path | None, cache: Path) -> Path:
    """Finds the unpacked bundle, after downloading and unpacking it if need be.

    Args:
        source: The bundle's folder or zip file, or None for the published bundle.
        cache: The folder to unpack into.

    Returns:
        The folder that holds `eval_data/`.

    Raises:
        FileNotFoundError: If `source` does not exist, or has no `eval_data/`.
        OSError: If the download fails.
        ValueError: If the zip file is damaged, is too large, or would write outside its folder.
    """
    if source is None:
        folder = cache / "bundle"
    elif Path(source).is_dir():
        return _data_root(Path(source), source)
    elif Path(source).is_file():
        with open(source, "rb") as file:
            digest = hashlib.file_digest(file, "sha256").hexdigest()
        # The folder is named after the content, so that another zip file is never taken for one that is cached.
        folder = cache / f"bundle-{digest[:16]}"
    else:
        raise FileNotFoundError(f"{source} does not exist. Give the bundle's folder or zip file.")

    cache.mkdir(parents=True, exist_ok=True)
    with FileLock(cache / "bundle.lock"), tempfile.TemporaryDirectory(dir=cache) as scratch:
        if not folder.exists():
            archive = _download(Path(scratch, "bundle.zip")) if source is None else Path(source)
            source_name = source or BUNDLE_URL
            with atomic_folder(folder) as unpacked:
                _unpack(archive, unpacked, source_name)
                _data_root(unpacked, source_name)  # raises for a wrong zip file, before that enters the cache
    return _data_root(folder, folder)


def _data_root(folder: Path, source_name: str | Path) -> Path:
    """Returns `folder`, or the folder directly inside it, that holds `eval_data/`."""
    for candidate in (folder, folder / "eval_bundle", *sorted(folder.iterdir())):
        if (candidate / "eval_data").is_dir():
            return candidate
    raise FileNotFoundError(f"{source_name} has no eval_data folder, so it is not the CORE bundle. Check --data.")


def _check_size(num_bytes: int, source_name: str | Path) -> None:
    """Raises if a download or a zip file's contents are too large to be the bundle."""
    if num_bytes > MAX_BUNDLE_BYTES:
        gigabytes = MAX_BUNDLE_BYTES // 10**9
        raise ValueError(f"{source_name} is over the limit of {gigabytes} GB, so it is not the CORE bundle.")


def _download(target: Path) -> Path:
    """Downloads the published bundle to `target`, and returns that path."""
    logger.info("Downloading %s", BUNDLE_URL)
    try:
        download = httpx.stream("GET", BUNDLE_URL, follow_redirects=True, timeout=_TIMEOUT_SECONDS)
        with download as response, target.open("wb") as file:
            response.raise_for_status()
            for chunk in response.iter_bytes():
                file.write(chunk)
                _check_size(file.tell(), BUNDLE_URL)
    except httpx.HTTPError as error:
        raise OSError(
            f"Could not download {BUNDLE_URL} ({error}). Fetch it elsewhere and pass it as --data."
        ) from error
    return target


def _unpack(archive: Path, folder: Path, source_name: str | Path) -> None:
    """Unpacks a zip file, writing only plain files, and only inside `folder`."""
    try:
        with zipfile.ZipFile(archive) as bundle:
            members = [member for member in bundle.infolist() if not member.is_dir()]
            _check_size(sum(member.file_size for member in members), source_name)
            for member in members:
                target = folder / PurePosixPath(member.filename.replace("\\", "/"))
                if not target.resolve().is_relative_to(folder.resolve()):
                    raise ValueError(
                        f"{source_name} would write outside its folder ({member.filename}). Do not use it."
                    )
                target.parent.mkdir(parents=True, exist_ok=True)
                with bundle.open(member) as packed, target.open("wb") as file:
                    shutil.copyfileobj(packed, file)
    except zipfile.BadZipFile as error:
        raise ValueError(f"{source_name} is not a whole zip file ({error}). Download it again.") from error
