"""Finds, downloads and unpacks the bundle that holds CORE's data."""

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
MAX_BUNDLE_BYTES = 2 * 10**9


def default_cache() -> Path:
    return cached_assets_path("modeling-attractor", "core")


def find_bundle(source: str | Path | None, cache: Path) -> Path:
    """The folder that holds eval_data/. `source` is a folder, a zip file, or None for the published bundle."""
    if source is not None and Path(source).is_dir():
        return _root(Path(source), source)
    if source is not None and not Path(source).is_file():
        raise FileNotFoundError(f"{source} does not exist. Give the bundle's folder or zip file.")
    if source is None:
        folder = cache / "bundle"
    else:
        with open(source, "rb") as file:
            folder = cache / f"bundle-{hashlib.file_digest(file, 'sha256').hexdigest()[:16]}"
    cache.mkdir(parents=True, exist_ok=True)
    with FileLock(cache / "bundle.lock"), tempfile.TemporaryDirectory(dir=cache) as scratch:
        if not folder.exists():
            archive = _download(Path(scratch, "bundle.zip")) if source is None else Path(source)
            with atomic_folder(folder) as unpacked:
                _unpack(archive, unpacked, source or BUNDLE_URL)
                _root(unpacked, source or BUNDLE_URL)
    return _root(folder, folder)


def _root(folder: Path, name: str | Path) -> Path:
    for candidate in (folder, folder / "eval_bundle", *sorted(folder.iterdir())):
        if (candidate / "eval_data").is_dir():
            return candidate
    raise FileNotFoundError(f"{name} has no eval_data folder, so it is not the CORE bundle. Check --data.")


def _too_large(name: str | Path) -> ValueError:
    return ValueError(f"{name} is over the limit of {MAX_BUNDLE_BYTES // 10**9} GB, so it is not the CORE bundle.")


def _download(target: Path) -> Path:
    logger.info("Downloading %s", BUNDLE_URL)
    try:
        with httpx.stream("GET", BUNDLE_URL, follow_redirects=True, timeout=60) as response, target.open("wb") as file:
            response.raise_for_status()
            for chunk in response.iter_bytes():
                file.write(chunk)
                if file.tell() > MAX_BUNDLE_BYTES:
                    raise _too_large(BUNDLE_URL)
    except httpx.HTTPError as error:
        raise OSError(
            f"Could not download {BUNDLE_URL} ({error}). Fetch it elsewhere and pass it as --data."
        ) from error
    return target


def _unpack(archive: Path, folder: Path, name: str | Path) -> None:
    """Writes plain files only, and only inside `folder`."""
    try:
        with zipfile.ZipFile(archive) as bundle:
            members = [member for member in bundle.infolist() if not member.is_dir()]
            if sum(member.file_size for member in members) > MAX_BUNDLE_BYTES:
                raise _too_large(name)
            for member in members:
                target = folder / PurePosixPath(member.filename.replace("\\", "/"))
                if not target.resolve().is_relative_to(folder.resolve()):
                    raise ValueError(f"{name} would write outside its folder ({member.filename}). Do not use it.")
                target.parent.mkdir(parents=True, exist_ok=True)
                with bundle.open(member) as packed, target.open("wb") as file:
                    shutil.copyfileobj(packed, file)
    except zipfile.BadZipFile as error:
        raise ValueError(f"{name} is not a whole zip file ({error}). Download it again.") from error
