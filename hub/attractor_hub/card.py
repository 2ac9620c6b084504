"""Writes a model card from what a run, a conversion or an evaluation recorded. It states nothing else as measured."""

import hashlib
import re
from pathlib import Path
from typing import Any

import yaml
from huggingface_hub import EvalResult, ModelCardData

from attractor_data.files.atomic import write_text
from attractor_data.files.json_files import read_json

from .card_sections import SECTIONS, Sections, own_parts
from .markdown import fenced, plain, table
from .records import CONVERSION, EVALUATIONS, PLOT, RESULTS, read_record

CARD = "README.md"
_SEAL = re.compile(r"\n<!-- Written by modeling-attractor\. Once edited, it is left alone\. ([0-9a-f]{16}) -->\n?\Z")

_PAPER = '["Solve the Loop"](https://arxiv.org/abs/2605.12466) by Jacob Fein-Ashley and Paria Rashidinejad (2026)'
_CODE = {
    "TRM": "[TRM](https://github.com/SamsungSAILMontreal/TinyRecursiveModels)",
    "HRM": "[HRM](https://github.com/sapientinc/HRM)",
}


def _digest(text: str) -> str:
    return hashlib.sha256(text.encode()).hexdigest()[:16]


def is_untouched(card: bytes) -> bool:
    """Whether we wrote this card and nobody has changed it since."""
    text = card.decode("utf-8-sig", "replace").replace("\r\n", "\n")
    seal = _SEAL.search(text)
    return seal is not None and seal[1] == _digest(text[: seal.start()])


def edited_card(folder: Path) -> bytes | None:
    path = folder / CARD
    return card if path.is_file() and not is_untouched(card := path.read_bytes()) else None


def write_card(folder: Path, name: str) -> None:
    """Keeps a card that the user edited."""
    if edited_card(folder) is None:
        write_text(folder / CARD, render_card(folder, name))


def render_card(folder: Path, name: str) -> str:
    """`name` is what `from_pretrained` will be given: a repository, or the folder's own name."""
    config = read_json(folder / "config.json")
    results, conversion = read_record(folder / RESULTS), read_record(folder / CONVERSION)
    evaluations = [read_record(path) for path in sorted((folder / EVALUATIONS).glob("*.json"))]
    evaluations = [results["validation"], *evaluations] if results else evaluations
    kind = SECTIONS[config["model_type"]](folder, config, name)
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
        f"![The run, step by step]({PLOT})" * (folder / PLOT).is_file(),
        "## Limits",
        "\n".join(
            f"- {limit}" for limit in kind.limits + ["No score was recorded for these weights."] * (not evaluations)
        ),
    ]
    text = "\n\n".join(filter(None, sections)) + "\n"
    return f"{text}\n<!-- Written by modeling-attractor. Once edited, it is left alone. {_digest(text)} -->\n"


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
