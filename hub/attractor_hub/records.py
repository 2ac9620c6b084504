"""Reads and writes records: the small JSON files in a model's folder that say where it came from and how it scored.

Every record has a `format_version`. A record of scores or of a conversion also has `files`, the checksums of the
weights that it was made for. A user can save other weights into the same folder, so `current_records` compares those
checksums with the weights that are there now. A model card shows only what that function returns.

A *run* is one training run. A *conversion* turns a checkpoint of another code base into a model of this package.
"""

import hashlib
from pathlib import Path
from typing import Any, NamedTuple

from attractor_data.files.atomic import write_json
from attractor_data.files.json_files import read_json
from modeling_attractor.saving import has_same_weights, weight_checksums

FORMAT_VERSION = 1

RUN = "run.json"  # Training writes the libraries' versions and the data's identity here when it starts.
RESULTS = "results.json"  # Training writes its totals and validation scores here when it ends.
CONVERSION = "conversion.json"  # `attractor convert` writes the source of the weights here.
EVALUATIONS = "evaluations"  # `attractor eval --record` writes one record into this folder for each evaluation.


class CurrentRecords(NamedTuple):
    """Holds what a folder's records say about the weights that are in the folder now.

    Attributes:
        checksums: The SHA-256 of each file of those weights, by name.
        results: The record of the run that trained them. It is empty if no run did.
        conversion: The record of the conversion that saved them. It is empty if no conversion did.
        evaluations: Their scores, with the run's validation first. Each evaluation has a `name` and `metrics`.
        left_out: The file names of the records that are not known to be about these weights.
    """

    checksums: dict[str, str]
    results: dict[str, Any]
    conversion: dict[str, Any]
    evaluations: list[dict[str, Any]]
    left_out: list[str]


def write_record(path: Path, **content: Any) -> None:
    """Writes a record atomically, with the current format version.

    Args:
        path: The JSON file.
        **content: The record's fields.
    """
    write_json(path, {"format_version": FORMAT_VERSION, **content})


def read_record(path: Path) -> dict[str, Any]:
    """Reads a record.

    Args:
        path: The JSON file.

    Returns:
        The record's fields, without its format version. The dictionary is empty if there is no such file.

    Raises:
        ValueError: If the file is damaged, or has another format version.
    """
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
        name: What the model was scored on. Other metrics of the same weights under this name are kept.
        metrics: The scores, by the name of their metric.
    """
    # The name can hold any character, so the file is named by its hash.
    name_hash = hashlib.sha256(name.encode()).hexdigest()[:16]
    path = model_folder / EVALUATIONS / f"{name_hash}.json"
    checksums = weight_checksums(model_folder)
    earlier_record = read_record(path)
    results = read_record(model_folder / RESULTS)
    if earlier_record and _was_measured_on(checksums, earlier_record, results):
        metrics = earlier_record["metrics"] | metrics
    write_record(path, name=name, metrics=metrics, files=checksums)


def current_records(folder: Path) -> CurrentRecords:
    """Reads a folder's records, and leaves out those that were made for other weights.

    A record from an earlier release may have no checksums. Such a record still says where the model came from. Its
    scores count only if the folder's `results.json` has checksums, and those match the weights.

    Args:
        folder: The folder of a saved model.

    Returns:
        The records that hold, and the names of the others.
    """
    checksums = weight_checksums(folder)
    results = read_record(folder / RESULTS)

    evaluations = []
    left_out = []
    for file_name, evaluation in _read_evaluations(folder, results).items():
        if _was_measured_on(checksums, evaluation, results):
            evaluations.append(evaluation)
        else:
            left_out.append(file_name)

    conversion = read_record(folder / CONVERSION)
    if "files" in conversion and not has_same_weights(conversion["files"], checksums):
        conversion = {}
        left_out.append(CONVERSION)

    # Without checksums, the run's record is kept for where the model came from, although its scores are left out.
    if "files" in results and RESULTS in left_out:
        results = {}
    return CurrentRecords(checksums, results, conversion, evaluations, left_out)


def _read_evaluations(folder: Path, results: dict[str, Any]) -> dict[str, dict[str, Any]]:
    """Returns the run's validation and every recorded evaluation, by the name of the file that holds each."""
    evaluations = {}
    if results:
        evaluations[RESULTS] = results["validation"]
    for path in sorted((folder / EVALUATIONS).glob("*.json")):
        evaluations[f"{EVALUATIONS}/{path.name}"] = read_record(path)
    return evaluations


def _was_measured_on(checksums: dict[str, str], evaluation: dict[str, Any], results: dict[str, Any]) -> bool:
    """Returns whether an evaluation scored these weights, going by its own checksums or else by those of the run.

    `checksums` are those of the weights in the folder now, and `results` is the run's record. If neither record has
    checksums, nothing ties the scores to the weights, and the answer is False.
    """
    recorded_checksums = evaluation.get("files", results.get("files"))
    return recorded_checksums is not None and has_same_weights(recorded_checksums, checksums)
