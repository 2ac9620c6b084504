"""Times a few steps of the real training loop on the device at hand, for `--dry_run --measure`. It keeps no file.

A run on text is timed on one micro-batch of random tokens, so that no data is downloaded and no tokenizer is trained.
For local conversations, its rows have their mean length. The other tasks are timed on their own data. The gradient's
time is then scaled up to a whole step of the planned run.

A micro-batch is the part of a step's batch that one process runs through the model at once. The update is the
optimizers' step, whose time does not depend on the batch.
"""

import logging
import os
import shutil
import tempfile
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path
from statistics import median
from typing import NamedTuple
from unittest import mock

import numpy as np
import torch
from accelerate import Accelerator
from tokenizers import Tokenizer, models

from modeling_attractor.private_apis import compiler_settings

from ..accelerator import mixed_precision, open_accelerator
from ..loop.accumulation import accumulate_gradients
from ..loop.counters import seconds_of
from ..loop.hardware import device_name
from ..loop.run_folder import RunFolder
from ..loop.steps import Loop
from ..tasks.opening import make_task
from ..tasks.text import model_config
from .costs import format_duration, trains_tokenizer
from .data_summary import DataSummary, summarize_data, with_counted_steps
from .plan import labelled_line, plan
from .schema import BudgetRecipe, Recipe, SequenceRecipe, TextRecipe

logger = logging.getLogger(__name__)

# After one step to warm up, this many steps are timed, or fewer once they have taken this long.
_TIMED_STEPS = 3
_ENOUGH_SECONDS = 30
# On a CPU, a larger micro-batch would only make the wait longer.
_MOST_CPU_TOKENS = 2048
# The file of random tokens has this many batches, and this many more tokens to hold out for validation.
_RANDOM_BATCHES = 8
_HELD_OUT_TOKENS = 1024
# The random token ids are below this.
_RANDOM_VOCABULARY = 100


class _Trial(NamedTuple):
    """Describes the short run that is timed in place of the planned one.

    Attributes:
        recipe: The recipe of the short run.
        gradient_scale: The factor that turns the time of its gradient into that of one step's gradient in the
            planned run.
        note: A phrase that tells the user what was timed.
    """

    recipe: Recipe
    gradient_scale: float
    note: str


class _StepCost(NamedTuple):
    """Holds the median seconds of a step's gradient and of its update, and the FLOPs of the last step."""

    gradient_seconds: float
    update_seconds: float
    flops: float


def measure_speed(recipe: Recipe, processes: int) -> str:
    """Times a few training steps, and estimates the whole run's time from them.

    Under a launcher, every process must call this function, and the time then includes their communication.

    Args:
        recipe: A recipe of any task.
        processes: The number of processes that the planned run will have.

    Returns:
        The line that `--measure` adds to the plan.

    Raises:
        ValueError: The recipe is timed on its data, and names none.
    """
    if recipe.data is None and not isinstance(recipe, TextRecipe):
        raise ValueError("To time this recipe, name its --data.")
    recipe = replace(recipe, report_to="none")
    data = None
    if isinstance(recipe, TextRecipe):
        data = summarize_data(recipe, processes)
        recipe = with_counted_steps(recipe, data)
    with ExitStack() as stack:
        stack.enter_context(mock.patch.dict(os.environ))  # This restores the environment afterwards.
        if "RANK" not in os.environ:
            # Without a launcher, WORLD_SIZE only says what to plan for. Accelerate must not wait for those processes.
            os.environ.pop("WORLD_SIZE", None)
        if recipe.torch_compile:
            stack.enter_context(compiler_settings())
        folder = Path(tempfile.mkdtemp())
        stack.callback(shutil.rmtree, folder)
        accelerator = stack.enter_context(open_accelerator(recipe, folder))
        trial = _trial_for(recipe, data, processes, accelerator, folder)
        cost = _time_steps(trial.recipe, accelerator, folder)
        device = device_name(accelerator.device)
        untimed = "validation, saving, communication" if accelerator.num_processes < processes else "validation, saving"

    step_seconds = cost.gradient_seconds * trial.gradient_scale + cost.update_seconds
    speed = f"{step_seconds:.3g} s a step on {processes} x {device}"
    steps = _expected_steps(recipe, cost.flops)
    if steps is not None:
        speed += f", so about {format_duration(steps * step_seconds)} in all"
    return labelled_line("measured", f"{speed} ({trial.note}; without {untimed})")


def _expected_steps(recipe: Recipe, step_flops: float) -> float | None:
    """Returns the steps of the planned run, or None if it is counted in epochs of data that has not been read."""
    if isinstance(recipe, TextRecipe) and recipe.num_train_epochs:
        return None
    if isinstance(recipe, BudgetRecipe) and recipe.train_flops:
        return recipe.train_flops / step_flops
    return recipe.steps


def _trial_for(
    recipe: Recipe, data: DataSummary | None, processes: int, accelerator: Accelerator, folder: Path
) -> _Trial:
    """Chooses the run to time. `processes` are those of the planned run, and the accelerator's are those at hand.

    A run on sequences is timed without its curriculum, which would begin with short and cheap ones.
    """
    if isinstance(recipe, TextRecipe):
        return _text_trial(recipe, data, processes, accelerator, folder)
    gradient_scale = accelerator.num_processes / processes
    if isinstance(recipe, SequenceRecipe):
        return _Trial(replace(recipe, start_length=None), gradient_scale, "at the full length")
    return _Trial(recipe, gradient_scale, "on its data")


def _text_trial(
    recipe: TextRecipe, data: DataSummary | None, processes: int, accelerator: Accelerator, folder: Path
) -> _Trial:
    """Makes a run whose step is one micro-batch of random tokens. It writes them to `folder`."""
    figures = plan(recipe, processes, mixed_precision(recipe), data)
    config = model_config(recipe)
    length = min(round(figures["row_tokens"]), config.max_position_embeddings)
    rows = figures["micro_batch"]
    if accelerator.device.type == "cpu":
        rows = min(rows, max(1, _MOST_CPU_TOKENS // length))
    batch_tokens = rows * accelerator.num_processes * length

    trial = replace(
        recipe,
        data=_write_random_tokens(folder, _RANDOM_BATCHES * batch_tokens + _HELD_OUT_TOKENS, config.vocab_size),
        data_config=None,
        data_split="train",
        text_column="text",
        ignore_columns=None,
        input_column=None,
        label_column=None,
        encoding=None,
        shuffle_tokens=0,
        num_train_epochs=None,
        eval_documents=1,
        batch_tokens=batch_tokens,
        sequence_length=length,
        per_device_train_batch_size=rows,
    )
    if trains_tokenizer(recipe):
        trial = replace(trial, tokenizer=_write_stand_in_tokenizer(folder, config.vocab_size))
    if getattr(config, "num_attractor_layers", 0):
        # An untrained model would converge at once, so the solver is made to take the iterations that are assumed.
        trial = replace(trial, train_solver_tol=0.0, train_solver_max_iter=figures["assumed_iterations"])
    gradient_scale = figures["step_rows"] / (processes * rows)
    return _Trial(trial, gradient_scale, f"from {rows} row(s) of random tokens")


def _write_random_tokens(folder: Path, count: int, vocab_size: int) -> str:
    """Writes a file of random token ids, and returns its path."""
    path = folder / "train.bin"
    tokens = np.random.default_rng(0).integers(min(vocab_size, _RANDOM_VOCABULARY), size=count)
    tokens.astype("<u4").tofile(path)
    return str(path)


def _write_stand_in_tokenizer(folder: Path, vocab_size: int) -> str:
    """Writes a tokenizer whose words are the numbers below `vocab_size`, and returns its path.

    It spares the trial from training a tokenizer, and gives the model the planned size of vocabulary.
    """
    path = str(folder / "tokenizer.json")
    vocabulary = {str(number): number for number in range(vocab_size)}
    Tokenizer(models.WordLevel(vocabulary, unk_token="0")).save(path)
    return path


def _time_steps(recipe: Recipe, accelerator: Accelerator, folder: Path) -> _StepCost:
    """Takes a few steps of a new run, and times the gradient and the update of each."""
    torch.manual_seed(recipe.seed)
    task = make_task(recipe, accelerator, None)
    loop = Loop(task, recipe, accelerator, RunFolder(folder), None)
    totals: dict[str, float] = {}

    def compute_gradient() -> None:
        """Takes the gradient of the next batch, and keeps the batch's sums in `totals` for counting its FLOPs."""
        totals.update(accumulate_gradients(accelerator, loop.model, task, task.next_batch()))

    gradient_times: list[float] = []
    update_times: list[float] = []
    logger.info("Timing up to %d steps.", _TIMED_STEPS + 1)
    task.start(None)
    try:
        for _ in range(_TIMED_STEPS + 1):
            gradient_times.append(seconds_of(compute_gradient, accelerator.device))
            update_times.append(seconds_of(lambda: loop.optimizers.step(0), accelerator.device))
            loop.model.zero_grad()
            # All processes must stop after the same step, so they decide by the mean of their times.
            seconds = torch.tensor(float(sum(gradient_times[1:]) + sum(update_times[1:])), device=accelerator.device)
            if accelerator.reduce(seconds, "mean") > _ENOUGH_SECONDS:
                break
    finally:
        task.close()

    # The first step only warms up.
    flops = totals["items"] * loop.description.flops(task.metrics(totals))
    return _StepCost(median(gradient_times[1:]), median(update_times[1:]), flops)
