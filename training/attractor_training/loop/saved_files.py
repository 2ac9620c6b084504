"""Whether a finished run's model is still as it was saved."""

import json
from pathlib import Path

from safetensors import SafetensorError, safe_open

from modeling_attractor.saving import TRAINED_RECORD, TRAINED_WEIGHTS

from .checkpoints import checksum

SavedFiles = dict[str, str | None]


def listed(folder: Path) -> SavedFiles:
    """Only weights have a checksum. The other files are the user's to edit."""
    files = sorted(file for file in folder.iterdir() if file.is_file())
    return {file.name: checksum(file) if file.suffix == ".safetensors" else None for file in files}


def _is_whole(file: Path, expected: str | None) -> bool:
    try:
        if expected:
            return checksum(file) == expected
        if file.suffix == ".safetensors":
            with safe_open(file, "pt"):
                pass
        elif file.suffix == ".json":
            json.loads(file.read_bytes())
        return file.stat().st_size > 0
    except (FileNotFoundError, ValueError, SafetensorError):
        return False


def damaged(folder: Path, saved: SavedFiles | None) -> list[Path]:
    """Earlier releases listed no files, so theirs need only open."""
    if saved is None:
        weights = TRAINED_WEIGHTS if (folder / TRAINED_RECORD).exists() else "model.safetensors"
        shards = [file.name for file in folder.glob("model-*.safetensors")]
        saved = dict.fromkeys(["config.json", *(shards or [weights])])
    files = {folder / Path(name).name: expected for name, expected in saved.items()}
    return [file for file, expected in files.items() if not _is_whole(file, expected)]
