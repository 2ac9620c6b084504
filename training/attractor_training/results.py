"""Writes what a run leaves behind in its folder: the model, and `results.json`.

A task is the model together with its data, its loss and its validation. The recipe holds the settings of the run.
"""

from typing import Any

from attractor_data.files.atomic import atomic_folder
from attractor_data.files.hub_names import is_hub_id, split_revision
from attractor_data.source_lists import public_names
from attractor_hub.licenses import license_identifier
from attractor_hub.records import RESULTS, write_record
from modeling_attractor.saving import is_weight_file, superseded_weights

from .loop.run_folder import RunFolder
from .loop.saved_files import SavedFiles, list_saved_files
from .loop.state import Progress
from .loop.task import Task
from .recipes.schema import Recipe
from .recipes.sources import BUILT_IN_SOURCES
from .recipes.storing import published_fields


def save_model(task: Task, folder: RunFolder) -> SavedFiles:
    """Saves the task's model into the run's folder, without ever leaving a half-written file there.

    Args:
        task: The task, whose model is unsharded and has the weights to save.
        folder: The run's output folder.

    Returns:
        The model's files, with the checksums of its weights.
    """
    # The files are written to a scratch folder, and move into the run's folder when the block ends.
    with atomic_folder(folder.path) as scratch:
        task.save(scratch)
        files = list_saved_files(scratch)
        if folder.has_results:
            # A finished run is restoring its damaged model. The files without a checksum, which are all but the
            # weights, stay as they are, since the user may have edited them.
            for name, checksum in files.items():
                if checksum is None and (folder.path / name).exists():
                    (scratch / name).unlink()

    # A stopped run may have left its weights in another form, because `save_only_trained` may change on resuming.
    names_in_folder = [file.name for file in folder.path.iterdir()]
    for name in superseded_weights(names_in_folder, files):
        if is_weight_file(name):
            (folder.path / name).unlink()
    return files


def write_results(
    folder: RunFolder,
    recipe: Recipe,
    task: Task,
    progress: Progress,
    scores: dict[str, float],
    extra_fields: dict[str, Any],
) -> None:
    """Writes `results.json`, which marks the run as finished, and from which its model card is made.

    The file is published with the model, so it names local data without its path.

    Args:
        folder: The run's output folder.
        recipe: The settings of the run.
        task: The task that was trained.
        progress: The run's final progress.
        scores: The validation scores of the saved model. The integers among them are counts.
        extra_fields: Further fields of the file.
    """
    assert recipe.data is not None
    data_name = public_names(recipe.data)
    source, _revision = split_revision(str(recipe.data))  # A mixture of sources never passes for a Hub name.
    hub_dataset = source if source not in BUILT_IN_SOURCES and is_hub_id(source) else None
    hub_base_model = recipe.init_from if recipe.init_from and is_hub_id(recipe.init_from) else None

    counts = {name: score for name, score in scores.items() if isinstance(score, int)}
    is_held_out = not task.validation_name
    validation = {
        "name": f"held out from {data_name}" if is_held_out else task.validation_name,
        "dataset": hub_dataset if is_held_out else None,
        "metrics": {name: score for name, score in scores.items() if name not in counts},
        "counts": counts,
    }
    write_record(
        folder.path / RESULTS,
        totals={"parameters": task.model.num_parameters(), "steps": progress.step, task.item_name: progress.items},
        training_seconds=progress.seconds,
        skipped_steps=progress.skipped_steps,
        validation=validation,
        data_name=data_name,
        dataset=hub_dataset,
        base_model=hub_base_model,
        license=license_identifier(recipe.license) if recipe.license else None,
        recipe=published_fields(recipe),
        **extra_fields,
    )
