"""Finds, before the first step, the faults of a launch that would otherwise show only hours later.

A launch is one start of a run, on a given number of processes. A task is the model together with its data, its loss and
its validation.
"""

import logging

from attractor_eval.processes import from_all_processes
from attractor_hub.licenses import license_identifier

from .loop.run_folder import RunFolder
from .loop.task import Task
from .recipes.schema import Recipe

logger = logging.getLogger(__name__)


def check_recipe_can_run(recipe: Recipe, num_processes: int) -> None:
    """Raises before training starts if the recipe does not fit this launch.

    These checks are not part of loading a recipe, so that the recipe of a finished run can always be read.

    Args:
        recipe: The settings of the run.
        num_processes: The number of processes that will train together.

    Raises:
        ValueError: `fsdp_group_size` does not divide the processes, or the Hub does not know the `license`.
    """
    group_size = recipe.fsdp_group_size
    if group_size and num_processes % group_size:
        raise ValueError(f"fsdp_group_size is {group_size}, which does not divide the {num_processes} process(es).")
    if recipe.license:
        license_identifier(recipe.license)  # This raises for a licence that the Hub does not know.
    if recipe.fsdp and num_processes == 1:
        logger.warning("There is one process, and so nothing to shard. Start several with `accelerate launch`.")


def check_folder_is_shared(folder: RunFolder) -> None:
    """Raises unless all processes see the same output folder. Every process must call this.

    Args:
        folder: The output folder, in which the main process has put a lock file. Each process looks for that file.

    Raises:
        OSError: A process is on a machine that does not see the folder.
    """
    if not all(from_all_processes(folder.is_claim_visible())):
        raise OSError(f"Not every machine sees the same {folder.path}. Put --output_dir on a disk that they share.")


def check_can_compile(recipe: Recipe, task: Task) -> None:
    """Raises if the recipe asks to compile a model that cannot be trained when compiled.

    Args:
        recipe: The settings of the run.
        task: The task, with its model.

    Raises:
        ValueError: The model has a Jacobian penalty, a loss on derivatives that needs second derivatives to train.
    """
    if recipe.torch_compile and getattr(task.model.config, "jacobian_penalty", False):
        raise ValueError("jacobian_penalty needs second derivatives, which torch_compile lacks. Turn one off.")
