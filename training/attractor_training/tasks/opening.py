"""Builds the task that a recipe describes.

A recipe holds the settings of a training run. A task holds the run's model and data, and gives the training loop its
batches, its loss and its validation. Each class of recipe has its own class of task.
"""

from dataclasses import replace
from pathlib import Path

import torch
from accelerate import Accelerator

from attractor_data.files.hub import current_commit
from attractor_data.files.hub_names import split_revision
from attractor_data.source_lists import rename_sources
from attractor_eval.processes import from_all_processes, on_main_process

from ..accelerator import mixed_precision
from ..loop.run_folder import RunFolder
from ..loop.task import Task
from ..migration.liars import VerdictTask
from ..recipes.memory import device_gigabytes, fit_micro_batch
from ..recipes.schema import GridRecipe, PretrainedRecipe, Recipe, SequenceRecipe, TextRecipe, WorkedRecipe
from ..recipes.sources import hub_datasets
from .data_sources import DEFAULT_RULES, DataRules
from .pretrained import PretrainedTask
from .puzzles import PuzzleTask
from .sequences import SequenceTask
from .text import TextTask
from .worked_examples import WorkedExamplesTask

# A run on a mixture of several Hub data sets stores their commits in one string, joined by this.
_COMMIT_SEPARATOR = ", "


def make_task(
    recipe: Recipe, accelerator: Accelerator, checkpoint: Path | None, rules: DataRules = DEFAULT_RULES
) -> Task:
    """Builds the task for a recipe's kind, with the recipe exactly as it is. Every process must call this.

    Args:
        recipe: The settings of the run.
        accelerator: The device and the processes of the run.
        checkpoint: A checkpoint or a finished run from which to load the model, or None for the recipe's own start.
        rules: How the task reads its data.

    Returns:
        The task, with its model and its data. Its stream of batches has not been started.
    """
    # A subclass is tested before its base class, which `isinstance` would match too.
    if isinstance(recipe, GridRecipe):
        return PuzzleTask(recipe, accelerator, checkpoint, rules)
    if isinstance(recipe, WorkedRecipe):
        task_class = WorkedExamplesTask if recipe.preset == WorkedRecipe.preset else VerdictTask
        return task_class(recipe, accelerator, checkpoint)
    if isinstance(recipe, SequenceRecipe):
        return SequenceTask(recipe, accelerator, checkpoint, rules)
    if isinstance(recipe, PretrainedRecipe):
        return PretrainedTask(recipe, accelerator, checkpoint, rules)
    assert isinstance(recipe, TextRecipe)
    return TextTask(recipe, accelerator, checkpoint, rules)


def open_task(
    recipe: Recipe, accelerator: Accelerator, checkpoint: Path | None, revision: str | None, rules: DataRules
) -> Task:
    """Builds the task for training: seeded, with its Hub data at fixed commits, and with a micro-batch that fits.

    Args:
        recipe: The settings of the run.
        accelerator: The device and the processes of the run. Every process must call this.
        checkpoint: A checkpoint or a finished run from which to load the model, or None for the recipe's own start.
        revision: The commit at which to read the data, if the data is on the Hub.
        rules: How the task reads its data.

    Returns:
        The task. Its stream of batches has not been started.
    """
    if revision is not None:
        recipe = with_pinned_data(recipe, revision)
    if isinstance(recipe, TextRecipe):
        # All processes use one size of micro-batch, so it has to fit the device with the least memory.
        smallest_gigabytes = min(from_all_processes(device_gigabytes(recipe, accelerator.device)))
        recipe = fit_micro_batch(recipe, accelerator.num_processes, mixed_precision(recipe), smallest_gigabytes)
    torch.manual_seed(recipe.seed)
    return make_task(recipe, accelerator, checkpoint, rules)


def dataset_revision_to_read(recipe: Recipe, folder: RunFolder) -> str | None:
    """Chooses the commit at which a run reads a Hub data set, so that later changes there cannot reach the run.

    Args:
        recipe: The settings of the run.
        folder: The run's output folder. Every process must call this.

    Returns:
        The commit that the run began with, or the data set's current one for a new run. It is None if the data is
        not on the Hub. For a mixture it has the commit of each Hub data set, in order and with commas between them.
    """
    datasets = hub_datasets(recipe)
    if not datasets:
        return None
    return on_main_process(
        lambda: folder.dataset_revision(recipe) or _COMMIT_SEPARATOR.join(map(current_commit, datasets))
    )


def with_pinned_data(recipe: Recipe, revision: str) -> Recipe:
    """Returns `recipe` with each of its Hub data sets named at one commit.

    Args:
        recipe: The settings of the run.
        revision: What `dataset_revision_to_read` returned for it, which is a commit for each data set.
    """
    assert recipe.data is not None
    pinned_names = {}
    for name, commit in zip(hub_datasets(recipe), revision.split(_COMMIT_SEPARATOR), strict=True):
        dataset, _named_revision = split_revision(name)
        pinned_names[name] = f"{dataset}@{commit}"
    return replace(recipe, data=rename_sources(recipe.data, lambda name: pinned_names.get(name, name)))
