"""The small versioned JSON files that say where a saved model came from and how it scored."""

import hashlib
from pathlib import Path
from typing import Any, NamedTuple

from attractor_data.files.atomic import write_json
from attractor_data.files.json_files import read_json
from modeling_attractor.saving import has_same_weights, weight_checksums

FORMAT_VERSION = 1

RUN = "run.json"  # written when training starts: library versions and the data's identity
RESULTS = "results.json"  # written when it ends: totals and validation scores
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
    """Records scores for the weights that are in a folder now.

    Args:
        model_folder: The folder of the model that was scored.
        name: What it was scored on. Earlier scores of the same weights under this name are kept.
        metrics: The scores.
    """
    path = model_folder / EVALUATIONS / f"{hashlib.sha256(name.encode()).hexdigest()[:16]}.json"
    checksums = weight_checksums(model_folder)
    earlier = read_record(path)
    run = read_record(model_folder / RESULTS)
    kept = earlier["metrics"] if earlier and _is_about(checksums, earlier, run) else {}
    write_record(path, name=name, metrics=kept | metrics, files=checksums)


class CurrentRecords(NamedTuple):
    """What a folder's records say about the weights that are in it now."""

    checksums: dict[str, str]  # of those weights
    results: dict[str, Any]  # empty unless a run saved them
    conversion: dict[str, Any]  # empty unless a conversion saved them
    evaluations: list[dict[str, Any]]  # with the run's own validation first
    left_out: list[str]  # the records, by file name, that are not known to be about them


def current_records(folder: Path) -> CurrentRecords:
    """Reads a folder's records, and leaves out those that were made for other weights.

    A record lists the checksums of its weights as `files`. One from an earlier release may list none. Then it still
    says where the model came from, but its scores count only if the folder's run vouches for the weights.

    Args:
        folder: The folder of a saved model.

    Returns:
        The records that hold, and the names of the others.
    """
    checksums = weight_checksums(folder)
    run = read_record(folder / RESULTS)
    scored = {RESULTS: run["validation"]} if run else {}
    for path in sorted((folder / EVALUATIONS).glob("*.json")):
        scored[f"{EVALUATIONS}/{path.name}"] = read_record(path)
    left_out = [name for name, record in scored.items() if not _is_about(checksums, record, run)]
    evaluations = [record for name, record in scored.items() if name not in left_out]

    conversion = read_record(folder / CONVERSION)
    if "files" in conversion and not has_same_weights(conversion["files"], checksums):
        conversion = {}
        left_out.append(CONVERSION)
    results = {} if "files" in run and RESULTS in left_out else run
    return CurrentRecords(checksums, results, conversion, evaluations, left_out)


def _is_about(checksums: dict[str, str], scores: dict[str, Any], run: dict[str, Any]) -> bool:
    files = scores.get("files", run.get("files"))
    return files is not None and has_same_weights(files, checksums)
