"""`--dry_run --measure`: times a few steps of the real loop on the device at hand, and keeps nothing."""

import logging
import math
import os
import shutil
import tempfile
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path
from statistics import median
from typing import Any
from unittest import mock

import numpy as np
import torch
from accelerate import Accelerator
from tokenizers import Tokenizer, models

from modeling_attractor.private_apis import compiler_settings

from ..loop.counters import seconds_of
from ..loop.hardware import device_name
from ..loop.run_folder import RunFolder
from ..loop.steps import Loop, accumulate_gradients
from ..tasks.feeds import row_length
from ..tasks.text import model_config
from ..train import accelerator_for, make_task, mixed_precision
from .costs import duration
from .plan import plan
from .schema import PretrainedRecipe, Recipe, SequenceRecipe, TextRecipe

logger = logging.getLogger(__name__)

_STEPS, _ENOUGH_SECONDS = 3, 30
_MOST_CPU_TOKENS = 2048  # more at once would only make the wait longer


def _on_random_tokens(recipe: TextRecipe, planned: dict[str, Any], rows: int, processes: int, folder: Path) -> Recipe:
    """One micro-batch a step, so that nothing is downloaded and no tokenizer is trained."""
    config = model_config(recipe)
    length = row_length(recipe, config)
    tokens = np.random.default_rng(0).integers(min(config.vocab_size, 100), size=8 * rows * processes * length + 1024)
    tokens.astype("<u4").tofile(folder / "train.bin")
    fields: dict[str, Any] = {"data": str(folder / "train.bin"), "data_config": None, "data_split": "train"}
    fields |= {"text_column": "text", "input_column": None, "label_column": None, "encoding": None}
    fields |= {"shuffle_tokens": 0, "num_train_epochs": None, "eval_documents": 1}
    fields |= {"batch_tokens": rows * processes * length, "per_device_train_batch_size": rows}
    if not (recipe.tokenizer or recipe.init_from or isinstance(recipe, PretrainedRecipe)):
        words = models.WordLevel({str(number): number for number in range(config.vocab_size)}, "0")
        Tokenizer(words).save(fields.setdefault("tokenizer", str(folder / "tokenizer.json")))
    if getattr(config, "num_attractor_layers", 0):  # a new model would converge at once
        fields |= {"train_solver_tol": 0.0, "train_solver_max_iter": planned["assumed_iterations"]}
    return replace(recipe, **fields)


def _time_steps(recipe: Recipe, accelerator: Accelerator, folder: Path) -> tuple[float, float, float]:
    """The seconds of a step's gradient and of its update, and its FLOPs."""
    torch.manual_seed(recipe.seed)
    task, totals, times = make_task(recipe, accelerator, None), dict[str, float](), list[tuple[float, float]]()
    loop = Loop(task, recipe, accelerator, RunFolder(folder), None)

    def gradient() -> None:
        totals.update(accumulate_gradients(accelerator, loop.model, task, task.next_batch()))

    logger.info("Timing up to %d steps.", _STEPS + 1)
    task.start(None)
    try:
        while len(times) <= _STEPS:
            update = (
                seconds_of(gradient, accelerator.device),
                seconds_of(lambda: loop.optimizers.step(0), accelerator.device),
            )
            loop.model.zero_grad()
            times.append(update)
            spent = accelerator.reduce(torch.tensor(math.fsum(map(sum, times[1:])), device=accelerator.device), "mean")
            if spent > _ENOUGH_SECONDS:
                break
    finally:
        task.close()
    gradients, updates = zip(*times[1:], strict=True)  # the first warms up
    return median(gradients), median(updates), totals["items"] * loop.description.flops(task.metrics(totals))


def measured(recipe: Recipe, processes: int) -> str:
    """Every process of a launcher calls it. Without one, `processes` are those that the run will have."""
    if recipe.data is None and not isinstance(recipe, TextRecipe):
        raise ValueError("To time this recipe, name its --data.")
    recipe = replace(recipe, report_to="none")
    with ExitStack() as stack:
        stack.enter_context(mock.patch.dict(os.environ))
        if "RANK" not in os.environ:
            os.environ.pop("WORLD_SIZE", None)
        if recipe.torch_compile:
            stack.enter_context(compiler_settings())
        folder = Path(tempfile.mkdtemp())
        stack.callback(shutil.rmtree, folder)
        accelerator = stack.enter_context(accelerator_for(recipe, folder))
        timed, share, how = recipe, accelerator.num_processes / processes, "on its data"
        if isinstance(recipe, TextRecipe):
            planned = plan(recipe, processes, mixed_precision(recipe))
            rows, length = planned["micro_batch"], row_length(recipe, model_config(recipe))
            rows = min(rows, max(1, _MOST_CPU_TOKENS // length)) if accelerator.device.type == "cpu" else rows
            timed = _on_random_tokens(recipe, planned, rows, accelerator.num_processes, folder)
            share, how = recipe.batch_tokens / (processes * rows * length), f"from {rows} row(s) of random tokens"
        elif isinstance(recipe, SequenceRecipe):
            timed, how = replace(recipe, start_length=None), "at the full length"
        gradient, update, flops = _time_steps(timed, accelerator, folder)
        is_alone, device = accelerator.num_processes < processes, device_name(accelerator.device)
    seconds, budget = gradient * share + update, getattr(recipe, "train_flops", None)
    steps = budget / flops if budget else recipe.steps
    whole = "" if getattr(recipe, "num_train_epochs", None) else f", so about {duration(steps * seconds)} in all"
    left_out = "validation, saving" + ", communication" * is_alone
    return f"measured      {seconds:.3g} s a step on {processes} x {device}{whole} ({how}; without {left_out})"
