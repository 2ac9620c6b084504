"""Writes a model card from what a run, a conversion or an evaluation recorded. It states nothing else as measured."""

import math
from pathlib import Path
from typing import Any

import yaml
from huggingface_hub import EvalResult, ModelCardData

from attractor_data.files.atomic import atomic_file
from attractor_data.files.json_files import read_json
from modeling_attractor.saving import CARD, PLOT, is_untouched, sealed, with_current_scores

from .card_sections import SECTIONS, Saved, Sections, own_parts, without_example_from_data
from .markdown import fenced, plain, table
from .records import RESULTS, CurrentRecords, current_records, read_record

_PAPER = '["Solve the Loop"](https://arxiv.org/abs/2605.12466) by Jacob Fein-Ashley and Paria Rashidinejad (2026)'
_CODE = {
    "TRM": "[TRM](https://github.com/SamsungSAILMontreal/TinyRecursiveModels)",
    "HRM": "[HRM](https://github.com/sapientinc/HRM)",
}


def edited_card(folder: Path) -> bytes | None:
    """Returns the folder's card if someone wrote or changed it, and else None."""
    path = folder / CARD
    if not path.is_file():
        return None
    card = path.read_bytes()
    return None if is_untouched(card) else card


def write_card(folder: Path, name: str) -> None:
    """Writes a model card into the folder of a saved model.

    A card that the user edited is kept. Only the scores of weights that are no longer there are taken out of it.

    Args:
        folder: The folder.
        name: What `from_pretrained` will be given: a repository, or the folder's own name.
    """
    folder = Path(folder)
    card = current_card(folder, name, current_records(folder))
    with atomic_file(folder / CARD) as scratch:
        scratch.write_bytes(card)


def current_card(folder: Path, name: str, records: CurrentRecords) -> bytes:
    """Returns the card for the weights that are in a folder now: the user's if there is one, and else ours."""
    ours = render_card(folder, name, records).encode()
    edited = edited_card(folder)
    if edited is None:
        return ours
    edited = without_example_from_data(edited, read_record(folder / RESULTS))
    return with_current_scores(edited, ours) if records.left_out else edited


def render_card(folder: Path, name: str, records: CurrentRecords | None = None) -> str:
    """Returns our card for a saved model.

    Args:
        folder: The model's folder.
        name: What `from_pretrained` will be given: a repository, or the folder's own name.
        records: The folder's records, if they have been read already.

    Returns:
        The card as Markdown, with its metadata.
    """
    config = read_json(folder / "config.json")
    records = records or current_records(folder)
    results = records.results
    conversion = records.conversion
    evaluations = [each for each in map(_with_finite_scores, records.evaluations) if each["metrics"]]
    kind = SECTIONS[config["model_type"]](Saved(folder, results), config, name)
    sections = [
        f"---\n{_metadata(name, kind.task, config, results, conversion, evaluations)}\n---",
        f"# {plain(name)}",
        f"**Its training diverged, so do not rely on it:** {plain(fault)}."
        if (fault := results.get("diverged"))
        else "",
        f"{'A baseline from' if kind.is_baseline else 'An Attractor Model, after'} {_PAPER}. {kind.summary}",
        _origin(conversion),
        f"## Use\n\n{kind.needs}",
        *own_parts(config),
        fenced("python", kind.snippet),
        _solver(config, kind),
        _scores(evaluations),
        _training(results),
        f"![The run, step by step]({PLOT})" if has_plot(folder, records) else "",
        "## Limits",
        "\n".join(
            f"- {limit}" for limit in kind.limits + ["No score was recorded for these weights."] * (not evaluations)
        ),
    ]
    return sealed("\n\n".join(filter(None, sections)) + "\n")


def has_plot(folder: Path, records: CurrentRecords) -> bool:
    """Returns whether the folder has a plot of the run that made its weights."""
    return bool(records.results) and (folder / PLOT).is_file()


def _with_finite_scores(evaluation: dict[str, Any]) -> dict[str, Any]:
    """A score that is not finite is recorded as null, or by earlier releases as NaN."""
    metrics = evaluation["metrics"]
    finite = {name: value for name, value in metrics.items() if value is not None and math.isfinite(value)}
    return evaluation | {"metrics": finite}


def _metadata(
    name: str,
    task: str,
    config: dict[str, Any],
    results: dict[str, Any],
    conversion: dict[str, Any],
    evaluations: list[dict[str, Any]],
) -> str:
    scores = [
        EvalResult(
            task_type=task,
            dataset_type=evaluation.get("dataset") or "custom",
            dataset_name=evaluation["name"],
            dataset_config=evaluation["name"],  # the index merges results whose type and configuration are the same
            metric_type=metric,
            metric_value=value,
        )
        for evaluation in evaluations
        for metric, value in evaluation["metrics"].items()
    ]
    backbone = config["backbone_name"] if config.get("backbone_revision") else None  # a folder has none
    return ModelCardData(
        library_name="transformers",
        pipeline_tag=task,
        tags=["attractor", "fixed-point", "custom_code"],
        **({"license": results["license"]} if results.get("license") else config.get("backbone_license") or {}),
        datasets=[results["dataset"]] if results.get("dataset") else None,
        base_model=results.get("base_model") or conversion.get("source") or backbone,
        model_name=name if scores else None,
        eval_results=scores or None,
    ).to_yaml()


def _origin(conversion: dict[str, Any]) -> str:
    if not conversion:
        return ""
    source = plain(conversion["source"]) if conversion["source"] else "a checkpoint"
    code = _CODE.get(conversion.get("family", ""), "[the authors' code](https://github.com/jacobfa/Attractor)")
    return (
        f"The weights are converted from {source}, in the format of {code}, and were not trained further. The credit "
        "for them, and their licence, stay with their source."
    )


def _solver(config: dict[str, Any], kind: Sections) -> str:
    rows: list[tuple[str, ...]] = [(f"`{name}`", plain(config[name]), trade) for name, trade in kind.trades.items()]
    listed = table(("Setting", "Saved value", "What it trades"), rows)
    return f"## {'Settings' if kind.is_baseline else 'Solver'}\n\n{kind.takers} take these.\n\n{listed}" if rows else ""


def _size(evaluation: dict[str, Any]) -> str:
    return f" ({count:,} documents)" if (count := evaluation.get("counts", {}).get("documents")) else ""


def _scores(evaluations: list[dict[str, Any]]) -> str:
    rows: list[tuple[str, ...]] = [
        (plain(evaluation["name"]) + _size(evaluation), plain(metric), f"{value:.4g}")
        for evaluation in evaluations
        for metric, value in evaluation["metrics"].items()
    ]
    return f"## Measured\n\n{table(('Data', 'Metric', 'Value'), rows)}" if rows else ""


def _training(results: dict[str, Any]) -> str:
    if not results:
        return ""
    totals = ", ".join(f"{count:,} {plain(unit)}" for unit, count in results["totals"].items())
    data = plain(results["data_name"])
    data = f"{count:,} distinct puzzles of {data}" if (count := results.get("distinct_puzzles")) else data
    data += f" at revision {plain(revision)}" if (revision := results.get("dataset_revision")) else ""
    recipe = fenced("yaml", yaml.safe_dump(results["recipe"], sort_keys=False))
    return (
        f"## Training\n\n{totals}, on {data}. "
        f"Trained with `attractor train` from modeling-attractor, by this recipe:\n\n{recipe}"
    )
