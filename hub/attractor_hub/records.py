"""The small versioned JSON files that say where a saved model came from and how it scored."""

import hashlib
from pathlib import Path
from typing import Any

from attractor_data.files.atomic import write_json
from attractor_data.files.json_files import read_json

FORMAT_VERSION = 1

RUN = "run.json"  # written when training starts: library versions and the data's identity
RESULTS = "results.json"  # written when it ends: totals and validation scores
PLOT = "training.png"
CONVERSION = "conversion.json"
EVALUATIONS = "evaluations"  # a folder: one record for each `attractor eval --record`


def write_record(path: Path, **content: Any) -> None:
    write_json(path, {"format_version": FORMAT_VERSION, **content})


def read_record(path: Path) -> dict[str, Any]:
    """Empty if there is no such file."""
    if not path.is_file():
        return {}
    record = read_json(path)
    version = record.pop("format_version", None)
    if version != FORMAT_VERSION:
        raise ValueError(
            f"{path} has format version {version}, and this code reads {FORMAT_VERSION}. "
            "Upgrade modeling-attractor, or move the file away if something else wrote it."
        )
    return record


def record_evaluation(model_folder: Path, name: str, metrics: dict[str, float]) -> None:
    """Adds to what was recorded under the same name."""
    path = model_folder / EVALUATIONS / f"{hashlib.sha256(name.encode()).hexdigest()[:16]}.json"
    write_record(path, name=name, metrics=read_record(path).get("metrics", {}) | metrics)
