"""Lists the files of a finished run's model, and tells later whether they are still as they were saved."""

import json
from pathlib import Path

from safetensors import SafetensorError, safe_open

from .checkpoints import checksum

# Maps each file's name to its checksum. A file that has None only needs to open.
SavedFiles = dict[str, str | None]


def list_saved_files(folder: Path) -> SavedFiles:
    """Lists the files of a model that has just been saved.

    Args:
        folder: A folder that holds the model and nothing else.

    Returns:
        The files. Only the weights get a checksum, because the user may edit the others.
    """
    files = sorted(file for file in folder.iterdir() if file.is_file())
    return {file.name: checksum(file) if file.suffix == ".safetensors" else None for file in files}


def find_damaged_files(folder: Path, saved_files: SavedFiles) -> list[Path]:
    """Checks a model against the list that was made when it was saved.

    Args:
        folder: The folder that holds the model.
        saved_files: The list.

    Returns:
        The paths of the files that are missing, do not open, or have another checksum.
    """
    # Only the last part of a name is used, so that an edited list cannot point outside the folder.
    checksums = {folder / Path(name).name: expected for name, expected in saved_files.items()}
    return [file for file, expected in checksums.items() if not _is_intact(file, expected)]


def _is_intact(file: Path, expected_checksum: str | None) -> bool:
    """Tells whether a file has its checksum or, if it has none, whether it opens and is not empty."""
    try:
        if expected_checksum:
            return checksum(file) == expected_checksum
        if file.suffix == ".safetensors":
            with safe_open(file, "pt"):
                pass
        elif file.suffix == ".json":
            json.loads(file.read_bytes())
        return file.stat().st_size > 0
    except (FileNotFoundError, ValueError, SafetensorError):
        return False
