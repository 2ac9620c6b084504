"""Measures a finished run for the studies that compare shipped recipes.

A run's scores come from three places. Training recorded the validation metrics, the FLOPs and the time. The trained
model is probed once for its size, its memory and, if it is Parcae, its loss after one loop. A puzzle model can also be
scored on the user's test data.

A recipe holds the settings of a run. A task is the object that holds a run's model and data, and that computes its
batches, its loss and its FLOPs. Its items are what it averages the loss over: tokens or puzzles.
"""

import math
from dataclasses import replace
from functools import partial
from pathlib import Path
from statistics import fmean, median
from typing import Any

import torch
from accelerate import Accelerator
from torch import nn

from attractor_data.files.hub_names import public_name
from attractor_data.puzzles.record import Puzzle
from attractor_data.puzzles.sources import open_records
from attractor_eval.processes import is_main_process, on_main_process
from attractor_eval.puzzles.attempts import attempt, puzzle_report
from attractor_hub.loading import load_grid_model
from attractor_hub.records import EVALUATIONS, RESULTS, read_record, record_evaluation

from ..accelerator import open_accelerator
from ..loop.counters import allocated_peak, counted_flops
from ..loop.task import Task
from ..recipes.schema import GridRecipe, Recipe, TextRecipe
from ..tasks.opening import make_task
from ..tasks.puzzle_data import GENERATED, TEST_SEED, generate_puzzles
from ..tasks.puzzles import grid_config
from .run_records import logged_steps, measure_once, training_costs
from .study import Run, Scores

# Torch's FLOP counter needs unfused attention, which takes much memory, so it is given only this many rows.
_COUNTED_ROWS = 4
# A report keeps the training curves of the metrics below, each averaged down to at most this many points.
_MAX_CURVE_POINTS = 20
_CURVE_METRICS = ("step", "flops", "loss", "accuracy", "solver_iterations", "solver_distance")


def score_run(run: Run) -> Scores:
    """Collects the scores of a finished run. Every process must call this function.

    Args:
        run: The run.

    Returns:
        Its totals, its validation metrics and what the probe measured, each by name. `recorded` holds the scores that
        were added to its folder later, and `curves` holds its training metrics, averaged down to a few points.
    """
    measurements = measure_once(run, partial(_probe_model, run))
    return on_main_process(partial(_training_scores, run.folder)) | measurements


def _training_scores(folder: Path) -> Scores:
    """Returns the scores that can be read from the records in a run's folder."""
    costs = training_costs(folder)
    steps = logged_steps(folder)
    unit = "tokens" if "tokens" in costs else "puzzles"
    items_per_step = costs[unit] / len(steps)
    return {
        **costs,
        **read_record(folder / RESULTS)["validation"]["metrics"],
        "step_seconds": median(items_per_step / step[f"{unit}_per_second"] for step in steps),
        "recorded": _recorded_scores(folder),
        "curves": _training_curves(steps),
    }


def _recorded_scores(folder: Path) -> dict[str, float]:
    """Returns the scores that a study or `attractor eval --record` added to a folder, as "SOURCE, METRIC"."""
    scores = {}
    for path in sorted((folder / EVALUATIONS).glob("*.json")):
        record = read_record(path)
        for metric, value in record["metrics"].items():
            scores[f"{record['name']}, {metric}"] = value
    return scores


def _training_curves(steps: list[dict[str, Any]]) -> dict[str, list[float]]:
    """Averages each metric over stretches of consecutive steps, without the steps whose loss was not finite."""
    curves: dict[str, list[float]] = {name: [] for name in _CURVE_METRICS if name in steps[0]}
    steps_per_point = math.ceil(len(steps) / _MAX_CURVE_POINTS)
    for first in range(0, len(steps), steps_per_point):
        # A figure that is not finite is logged as None.
        finite_steps = [step for step in steps[first : first + steps_per_point] if step["loss"] is not None]
        if not finite_steps:
            continue
        for name, curve in curves.items():
            curve.append(fmean(step[name] or 0 for step in finite_steps))
    return curves


def _probe_model(run: Run, accelerator: Accelerator) -> Scores:
    """Loads a run's trained model, and measures its size, its memory, its FLOPs and Parcae's loss after one loop.

    The peak memory is that of the weights and of one micro-batch's forward and backward pass, without an optimizer.
    """
    recipe = run.recipe
    if isinstance(recipe, TextRecipe):
        recipe = replace(recipe, shuffle_tokens=0)  # Any rows will do, so there is no need to fill a shuffle buffer.
    task = make_task(recipe, accelerator, run.folder)
    model = task.model.to(accelerator.device).train()
    # With None, the stream of batches starts at its beginning and not at a checkpoint.
    task.start(None)
    try:
        micro_batch = task.next_batch().micro_batches[0]
    finally:
        task.close()

    torch.manual_seed(recipe.seed)
    weight_bytes = sum(weight.nbytes for weight in model.parameters())
    step_bytes = allocated_peak(lambda: _forward_and_backward(task, accelerator, micro_batch), accelerator.device)
    return {
        "vocab_size": model.config.vocab_size,
        **_parameter_counts(model),
        "peak_bytes": weight_bytes + step_bytes,
        "counter_ratio": _flop_counter_ratio(task, accelerator, micro_batch),
        **_loss_after_one_loop(task, accelerator),
    }


def _parameter_counts(model: Any) -> dict[str, int]:
    """Counts the parameters outside the embeddings and the output layer, and the trained ones if some are frozen."""
    embedding_weights = set()  # A set counts tied weights once.
    for module in model.modules():
        if isinstance(module, nn.Embedding) or module is model.get_output_embeddings():
            embedding_weights.add(module.weight)
    num_embedding_parameters = sum(weight.numel() for weight in embedding_weights)

    counts = {"parameters_without_embeddings": model.num_parameters() - num_embedding_parameters}
    num_trained = model.num_parameters(only_trainable=True)
    if num_trained < model.num_parameters():
        counts["trained_parameters"] = num_trained
    return counts


def _forward_and_backward(task: Task, accelerator: Accelerator, micro_batch: dict[str, Any]) -> dict[str, float]:
    """Runs one micro-batch as training does, and returns the sums of its loss and its statistics."""
    with accelerator.autocast():
        loss, statistics = task.loss(task.model, micro_batch)
    loss.backward()
    task.model.zero_grad()
    tensors = {"loss": loss.detach(), **statistics}
    return {name: float(tensor.sum()) for name, tensor in tensors.items()}


def _flop_counter_ratio(task: Task, accelerator: Accelerator, micro_batch: dict[str, Any]) -> float:
    """Divides torch's count of the FLOPs of a few rows by the task's own count, which training reports.

    The task counts by a formula, and this ratio checks it: a value near 1 means that the two agree.
    """
    rows: dict[str, Any] = {}
    for name, tensor in micro_batch.items():
        rows[name] = None if tensor is None else tensor[:_COUNTED_ROWS]
    input_ids = rows["input_ids"]
    num_items = input_ids.numel() if task.item_name == "tokens" else len(input_ids)

    # The task divides by the bytes of text for a metric that plays no part here.
    totals: dict[str, float] = {"items": num_items, "bytes": 1}
    torch_flops = counted_flops(lambda: totals.update(_forward_and_backward(task, accelerator, rows)))
    # Torch's counter sees the masked half of attention, so the task's count must include it too.
    task_flops = num_items * task.flops(task.metrics(totals), masked_too=True)
    return torch_flops / task_flops


def _loss_after_one_loop(task: Task, accelerator: Accelerator) -> dict[str, float]:
    """Returns the validation loss of a looped baseline after 1 loop as `loss_at_1`, and nothing for any other model.

    An Attractor model has that loss from its own validation. The model's configuration is left changed, so this must be
    the last measurement.
    """
    config = task.model.config
    if not getattr(config, "num_core_layers", 0):
        return {}
    config.num_loops = 1
    with accelerator.autocast():
        return {"loss_at_1": task.validate()["loss"]}


def check_test_source(source: str, recipe: Recipe) -> None:
    """Checks, before any training, that a recipe's model can be scored on a source of `--test_data`.

    Args:
        source: A file of puzzles, a Hub data set, or `"generated"`.
        recipe: The recipe of the model.

    Raises:
        ValueError: If the recipe is not for puzzles, or if the source's first puzzle is not of the recipe's kind.
    """
    if not isinstance(recipe, GridRecipe):
        raise ValueError("--test_data is for puzzles. To add a score on text, use `attractor eval --record`.")
    puzzle_kind = grid_config(recipe).puzzle
    if source != GENERATED:
        first_record = next(open_records(source, puzzle_kind, "test"))
        first_record.parsed(puzzle_kind)


def record_test_scores(run: Run, source: str) -> None:
    """Scores a puzzle model on a source, and records that in the run's folder, unless it is recorded already.

    Every process must call this function.

    Args:
        run: A finished run of a recipe for puzzles.
        source: A file of puzzles, a Hub data set with a test split, or `"generated"` for new puzzles.
    """
    source_name = public_name(source)
    if f"{source_name}, accuracy" in on_main_process(partial(_recorded_scores, run.folder)):
        return
    with open_accelerator(run.recipe, run.folder) as accelerator:
        model = load_grid_model(str(run.folder), accelerator.device)
    puzzle_kind = model.config.puzzle
    puzzles = _test_puzzles(run.recipe, source, puzzle_kind)
    questions = [puzzle.question for puzzle in puzzles]
    answers = [puzzle.answer for puzzle in puzzles]

    # On generated puzzles no model stops at a right answer, so that one can compare whether their states converge.
    is_generated = source == GENERATED
    batch_size = run.recipe.per_device_train_batch_size
    attempts = attempt(model, questions, batch_size, progress=True, stop_when_solved=not is_generated)
    report = puzzle_report(attempts, answers, puzzle_kind)

    # The accuracy counts any valid solution, and the exact match counts only the given answer.
    metric_names = ["accuracy"]
    if puzzle_kind == "maze":  # A Sudoku has only one answer, so its exact match would repeat its accuracy.
        metric_names.append("exact_match")
    if is_generated:
        metric_names += ["solver_converged", "solver_residual"]
    metrics = {name: report[name] for name in metric_names if report.get(name) is not None}
    if is_main_process():
        record_evaluation(run.folder, source_name, metrics)


def _test_puzzles(recipe: Recipe, source: str, puzzle_kind: str) -> list[Puzzle]:
    """Reads the test puzzles of a source, or generates twice as many as the recipe validates on."""
    if source != GENERATED:
        return [record.parsed(puzzle_kind) for record in open_records(source, puzzle_kind, "test")]
    assert isinstance(recipe, GridRecipe)
    count = 2 * recipe.eval_puzzles
    return generate_puzzles(
        puzzle_kind, count, TEST_SEED, recipe.maze_side, recipe.maze_min_path, recipe.maze_ties, recipe.sudoku_clues
    )
