"""Implements `attractor convert`, which saves a model in a form that `from_pretrained` and other tools can load.

It takes three kinds of source: a language model of the paper's authors, a puzzle model of TRM, HRM or the authors,
and one of our own attractors that was saved without its pretrained backbone.

The paper is "Solve the Loop". TRM (Tiny Recursive Model) and HRM (Hierarchical Reasoning Model) become our *grid
model*, which solves Sudoku or mazes. A *graft* is an attractor that was put on a pretrained language model, its
*backbone*. Saved without the backbone, it has only the *trained weights*, and the file `TRAINED_RECORD` marks it.
*Records* are small JSON files beside the weights that say where they came from and how they scored.
"""

from pathlib import Path
from typing import Any

from transformers import AutoConfig, PreTrainedModel

from attractor_data.files.atomic import atomic_folder, refuse_occupied
from attractor_data.files.hub_names import is_hub_id
from modeling_attractor import AttractorGridProcessor
from modeling_attractor.saving import TRAINED_RECORD, weight_checksums

from . import authors_checkpoints
from .card import write_card
from .grid_checkpoints import is_grid_checkpoint, open_grid_checkpoint
from .records import CONVERSION, RESULTS, current_records, write_record
from .sources import find_file, load_tokenizer, resolve_included_model
from .trained_weights import load_graft, load_graft_tokenizer


def convert(source: str | Path, output_dir: str | Path, tokenizer: str | Path | None = None) -> Path:
    """Saves a checkpoint as a whole transformers model, with its tokenizer or processor and a model card.

    The output folder appears only once it is complete, and the source is not changed.

    Args:
        source: A folder, a file or a Hub repository with a checkpoint of the paper's authors, TRM or HRM. It may also
            be an attractor that was saved without its backbone, such as the included model "liars".
        output_dir: A folder that is new or empty.
        tokenizer: The source of the tokenizer to save with a language model. The default is the checkpoint's own, or
            else that of the authors' released models if the vocabulary has their size.

    Returns:
        The output folder.

    Raises:
        FileExistsError: If the output folder is not empty.
        OSError: If the source, or a file that it needs, cannot be found.
        ValueError: If the checkpoint has a setting or a weight that our models cannot reproduce.
    """
    source = resolve_included_model(str(source))
    output_dir = Path(output_dir)
    refuse_occupied(output_dir)

    if is_grid_checkpoint(source):
        _convert_grid_model(source, output_dir, tokenizer)
        return output_dir
    if find_file(source, TRAINED_RECORD):
        _join_with_backbone(source, output_dir, tokenizer)
    else:
        _convert_language_model(source, output_dir, tokenizer)
    return output_dir


def _convert_grid_model(source: str, output_dir: Path, tokenizer_source: str | Path | None) -> None:
    """Converts a puzzle model of TRM, HRM or the paper's authors."""
    if tokenizer_source is not None:
        raise ValueError(f"{source} has no config.json, and a puzzle model takes no tokenizer. Leave it out.")
    checkpoint = open_grid_checkpoint(source)
    processor = AttractorGridProcessor(checkpoint.model.config.puzzle)
    origin = {"source": checkpoint.repo_id, "family": checkpoint.family}
    _save_converted(checkpoint.model, processor, origin, output_dir)


def _convert_language_model(source: str, output_dir: Path, tokenizer_source: str | Path | None) -> None:
    """Converts a language model of the paper's authors."""
    model, tokenizer = authors_checkpoints.open_authors_checkpoint(source, tokenizer_source)
    # The model card shows the origin, so a local path is not recorded.
    origin = {"source": source if is_hub_id(source) else None}
    _save_converted(model, tokenizer, origin, output_dir)


def _save_converted(model: PreTrainedModel, preprocessor: Any, origin: dict[str, Any], output_dir: Path) -> None:
    """Saves a converted model with its tokenizer or processor, if it has one, a record of its origin, and a card."""
    with atomic_folder(output_dir) as folder:
        model.save_pretrained(folder)
        if preprocessor is not None:
            preprocessor.save_pretrained(folder)
        write_record(folder / CONVERSION, **origin, files=weight_checksums(folder))
        write_card(folder, output_dir.resolve().name)


def _join_with_backbone(source: str, output_dir: Path, tokenizer_source: str | Path | None) -> None:
    """Saves an attractor's trained weights and its backbone together, as one model."""
    config = AutoConfig.from_pretrained(source)
    if tokenizer_source is None:
        tokenizer = load_graft_tokenizer(source, config)
    else:
        tokenizer = load_tokenizer(str(tokenizer_source))

    with atomic_folder(output_dir) as folder:
        model = load_graft(source, config, dtype="auto")
        model.save_pretrained(folder)
        tokenizer.save_pretrained(folder)
        _copy_results(source, folder)
        write_card(folder, output_dir.resolve().name)


def _copy_results(source: str, folder: Path) -> None:
    """Copies the record of the training run into `folder`, so that the new card shows the run's scores.

    A record names the weights that it is about by their checksums, under `files`. The joined files have new checksums,
    so those are replaced. A record that is not known to be about the source's weights is `left_out`, and is not copied.
    """
    results_file = find_file(source, RESULTS)
    if results_file is None:
        return
    records = current_records(results_file.parent)
    if RESULTS not in records.left_out:
        results = records.results | {"files": weight_checksums(folder)}
        write_record(folder / RESULTS, **results)
