"""Writes a model's card, its `README.md`, from what a run, a conversion or an evaluation recorded.

The card's sentences are in `templates/model_card.md`. This module gathers the facts for that template. *Records* are
the small JSON files in a model's folder that say where it came from and how it scored. Scores are taken only from the
records of the weights that are in the folder now.

A card that we write ends with a seal, which is a checksum of its text. A card whose seal is missing or does not match
has been edited by the user, and is never replaced. Only what it says about older weights is updated.

A *backbone* is the Transformer that feeds the attractor, and may be a pretrained model from the Hub. A folder with
`TRAINED_RECORD` holds the trained weights without that backbone. A *grid model* solves Sudoku or mazes.
"""

import json
import math
from pathlib import Path
from typing import Any, NamedTuple

import yaml
from huggingface_hub import EvalResult, ModelCard, ModelCardData

from attractor_data.files.atomic import atomic_file
from attractor_data.files.hub_names import public_name
from attractor_data.files.json_files import read_json
from attractor_data.sequences.generators import GENERATORS
from modeling_attractor.saving import CARD, PLOT, TRAINED_RECORD, is_untouched, sealed, with_current_scores
from modeling_attractor.solver import SOLVERS

from .markdown import code_block, plain
from .records import RESULTS, CurrentRecords, current_records, read_record

_TEMPLATE = Path(__file__).with_name("templates") / "model_card.md"

# A card shows this in place of an example prompt that would be made of the words of the user's data.
_PLACEHOLDER_PROMPT = "a prompt like those that it was trained on"


class _Score(NamedTuple):
    """Holds one row of a card's table of scores.

    Attributes:
        data_name: What the model was scored on.
        dataset_id: The name of that data on the Hub, if it came from there.
        num_documents: How many documents were scored, if that was recorded.
        metric: The metric's name.
        value: The score, which is finite.
    """

    data_name: str
    dataset_id: str | None
    num_documents: int | None
    metric: str
    value: float


def write_card(folder: Path, name: str) -> None:
    """Writes a model card into the folder of a saved model.

    A card that the user edited is kept. Only the scores of weights that are no longer there are taken out of it.

    Args:
        folder: The model's folder.
        name: What the card's example passes to `from_pretrained`: a Hub repository, or the folder's own name.
    """
    folder = Path(folder)
    card = current_card(folder, name, current_records(folder))
    with atomic_file(folder / CARD) as scratch:
        scratch.write_bytes(card)


def current_card(folder: Path, name: str, records: CurrentRecords) -> bytes:
    """Returns the card for the weights that are in a folder now: the user's if there is one, and else a new one.

    Args:
        folder: The model's folder. Nothing is written to it.
        name: What the card's example passes to `from_pretrained`.
        records: The folder's records.

    Returns:
        The content of `README.md`.
    """
    new_card = render_card(folder, name, records).encode()
    users_card = edited_card(folder)
    if users_card is None:
        return new_card
    users_card = _without_private_example(users_card, read_record(folder / RESULTS))
    # `left_out` names the records that are not known to be about these weights. The edited card may show their scores.
    if records.left_out:
        return with_current_scores(users_card, new_card)
    return users_card


def edited_card(folder: Path) -> bytes | None:
    """Returns a folder's card if someone wrote or changed it, and else None.

    Args:
        folder: The model's folder.
    """
    path = folder / CARD
    if not path.is_file():
        return None
    card = path.read_bytes()
    return None if is_untouched(card) else card


def render_card(folder: Path, name: str, records: CurrentRecords | None = None) -> str:
    """Fills in the template for a saved model.

    Args:
        folder: The model's folder.
        name: What the card's example passes to `from_pretrained`: a Hub repository, or the folder's own name.
        records: The folder's records, if they have been read already.

    Returns:
        The card as Markdown, with its metadata and its seal.
    """
    config = read_json(folder / "config.json")
    records = records or current_records(folder)
    scores = _finite_scores(records.evaluations)
    card = ModelCard.from_template(
        _metadata(name, config, records, scores),
        template_path=str(_TEMPLATE),
        # What the model is.
        name=name,
        config=config,
        is_baseline=_is_baseline(config),
        backbone_name=public_name(config["backbone_name"]) if config.get("backbone_name") else None,
        backbone_license=_backbone_license_name(config),
        # What loading it needs, and how to prompt it.
        extensions=_needed_extensions(config),
        lacks_backbone=(folder / TRAINED_RECORD).is_file(),
        has_tokenizer=(folder / "tokenizer_config.json").is_file(),
        label_prompt=_label_prompt(folder, records.results),
        # What was recorded for its weights.
        results=records.results,
        conversion=records.conversion,
        scores=scores,
        recipe_yaml=yaml.safe_dump(records.results.get("recipe"), sort_keys=False),
        plot_file=PLOT if has_plot(folder, records) else None,
        # The functions that keep users' text from becoming markup or code.
        plain=plain,
        quoted=quoted,
        code_block=code_block,
    )
    return sealed(card.content)


def has_plot(folder: Path, records: CurrentRecords) -> bool:
    """Returns whether a folder has a plot of the run that trained the weights that are there now.

    Args:
        folder: The model's folder.
        records: The folder's records.
    """
    return bool(records.results) and (folder / PLOT).is_file()


def _finite_scores(evaluations: list[dict[str, Any]]) -> list[_Score]:
    """Lists the recorded scores, without those that are not finite, which a record holds as null or as NaN."""
    scores = []
    for evaluation in evaluations:
        counts = evaluation.get("counts", {})
        num_documents = counts.get("documents", counts.get("questions"))
        for metric, value in evaluation["metrics"].items():
            if value is not None and math.isfinite(value):
                scores.append(_Score(evaluation["name"], evaluation.get("dataset"), num_documents, metric, value))
    return scores


def _metadata(name: str, config: dict[str, Any], records: CurrentRecords, scores: list[_Score]) -> ModelCardData:
    """Returns the YAML header of the card, from which the Hub shows tags, the licence, the data and the scores."""
    task = "other" if config["model_type"] == "attractor_grid" else "text-generation"
    eval_results = [
        EvalResult(
            task_type=task,
            dataset_type=score.dataset_id or "custom",
            dataset_name=score.data_name,
            dataset_config=score.data_name,  # Results with the same type and configuration would be merged.
            metric_type=score.metric,
            metric_value=score.value,
        )
        for score in scores
    ]

    return ModelCardData(
        library_name="transformers",
        pipeline_tag=task,
        tags=["attractor", "fixed-point", "custom_code"],
        **origin_fields(config, records.results, records.conversion.get("source")),
        model_name=name if eval_results else None,
        eval_results=eval_results or None,
    )


def origin_fields(config: dict[str, Any], results: dict[str, Any], source: str | None = None) -> dict[str, Any]:
    """Returns the fields of a card's header that give the model's licence, its data and the model that it came from.

    Args:
        config: The fields of the model's configuration.
        results: The record of the run that trained it, which may be empty.
        source: The Hub repository from which it was converted, if it was.
    """
    license_fields = config.get("backbone_license") or {}
    if results.get("license"):
        license_fields = {"license": results["license"]}
    # Only a backbone from the Hub has a revision. The name of any other is a local path, which must stay private.
    hub_backbone = config["backbone_name"] if config.get("backbone_revision") else None
    return {
        **license_fields,
        "datasets": [results["dataset"]] if results.get("dataset") else None,
        "base_model": results.get("base_model") or source or hub_backbone,
    }


def _is_baseline(config: dict[str, Any]) -> bool:
    """Returns whether the model is one of those that the paper compares Attractor Models with."""
    match config["model_type"]:
        case "attractor_baseline":  # This is a plain Transformer, or Parcae, a Transformer with looped layers.
            return True
        case "attractor":  # Without a backbone, this is a deep equilibrium model.
            return not config["num_backbone_layers"]
        case "attractor_grid":  # The puzzle baselines, such as TRM and HRM, have a fixed start and a fixed depth.
            return not config.get("learned_start", True) and not config["solver_tol"]
    return False


def _backbone_license_name(config: dict[str, Any]) -> str | None:
    """Returns the name of a pretrained backbone's licence, if the backbone's own card stated one."""
    license_fields = config.get("backbone_license") or {}
    if "license" not in license_fields:
        return None
    return license_fields.get("license_name") or license_fields["license"]


def _needed_extensions(config: dict[str, Any]) -> dict[str, str]:
    """Returns the names of the model's "solver" and "block" (the attractor's layer), where those are the user's own.

    Their code is not saved with the model, so the card must say that loading the model needs it.
    """
    extensions = {}
    solver = config.get("solver")
    if solver and solver not in SOLVERS.built_in:
        extensions["solver"] = solver
    if config.get("attractor_block"):
        extensions["block"] = config["attractor_block"]
    return extensions


def _label_prompt(folder: Path, results: dict[str, Any]) -> str | None:
    """Returns an example prompt for a model that answers with one label, and None for a model that writes text.

    The first kind was trained on a task such as parity, and is saved with `max_new_tokens=1`. `results` is the record
    of its training run.
    """
    generation_file = folder / "generation_config.json"
    if not generation_file.is_file() or read_json(generation_file).get("max_new_tokens") != 1:
        return None
    # A real example may be shown only if this package generated the data. `GENERATORS` names those tasks.
    if results.get("data_name") in GENERATORS:
        return results.get("example_prompt", _PLACEHOLDER_PROMPT)
    return _PLACEHOLDER_PROMPT


def _without_private_example(card: bytes, results: dict[str, Any]) -> bytes:
    """Puts a placeholder in place of an edited card's example prompt, if that came from the user's data.

    An earlier release of this package wrote a real training example into the card's call of `generator(...)`. An edited
    card is never written anew, so publishing it would still reveal that example.
    """
    example = results.get("example_prompt")
    if not example or results["data_name"] in GENERATORS:
        return card
    private_call = f"generator({quoted(example)},"
    harmless_call = f"generator({quoted(_PLACEHOLDER_PROMPT)},"
    return card.replace(private_call.encode(), harmless_call.encode())


def quoted(text: str) -> str:
    """Returns a Python string literal for `text`. JSON's form of a string is one."""
    return json.dumps(text, ensure_ascii=False)
