"""What a study wants to know about a finished run, beyond its validation scores."""

import dataclasses
from pathlib import Path
from statistics import fmean, median
from typing import Any

import torch
from accelerate import Accelerator
from torch import nn

from attractor_data.files.json_files import json_lines
from attractor_data.files.names import public_name
from attractor_data.puzzles.record import Puzzle
from attractor_data.puzzles.sources import open_records
from attractor_eval.processes import from_all_processes, is_main_process
from attractor_eval.puzzles.attempts import attempt, puzzle_report
from attractor_hub.loading import load_grid_model
from attractor_hub.records import EVALUATIONS, RESULTS, read_record, record_evaluation, write_record

from ..loop.counters import allocated_peak, counted_flops
from ..loop.run_folder import METRICS
from ..loop.task import Task
from ..recipes.schema import Recipe, TextRecipe
from ..tasks.puzzle_data import GENERATED, TEST_SEED, generated
from ..train import accelerator_for, make_task

MEASUREMENTS = "measurements.json"
_COUNTED_ROWS = 4  # unfused attention needs much memory
_CURVE_POINTS = 20
_CURVES = ("step", "flops", "loss", "accuracy", "solver_iterations", "solver_distance")


def measure(recipe: Recipe, folder: Path) -> dict[str, Any]:
    """Every process calls it. What needs the model is kept in the folder, and measured once."""
    if not from_all_processes((folder / MEASUREMENTS).is_file())[0]:
        with accelerator_for(recipe, folder) as accelerator:
            probed = _probe(recipe, folder, accelerator)
        if is_main_process():
            write_record(folder / MEASUREMENTS, **probed)
    return from_all_processes(_summary(folder) if is_main_process() else {})[0]


def score_puzzles(recipe: Recipe, folder: Path, source: str) -> None:
    """Records the accuracy on a file, on a Hub data set's test split or on new generated puzzles, once."""
    if from_all_processes(f"{public_name(source)}, accuracy" in _recorded_scores(folder))[0]:
        return
    with accelerator_for(recipe, folder) as accelerator:
        model = load_grid_model(str(folder), accelerator.device)
    puzzle = model.config.puzzle
    questions, answers = zip(*_test_puzzles(recipe, source, puzzle), strict=True)
    # On generated ones, every model spends its whole budget. Whether it has then come to rest can be compared.
    attempts = attempt(model, questions, recipe.per_device_train_batch_size, True, stop_when_solved=source != GENERATED)
    report = puzzle_report(attempts, answers, puzzle)
    # A Sudoku has one answer, so its exact match is its accuracy.
    wanted: tuple[str, ...] = ("accuracy", "exact_match") if puzzle == "maze" else ("accuracy",)
    wanted += ("solver_converged", "solver_residual") * (source == GENERATED)
    if is_main_process():
        record_evaluation(folder, public_name(source), {n: report[n] for n in wanted if report.get(n) is not None})


def _test_puzzles(recipe: Any, source: str, puzzle: str) -> list[Puzzle]:
    if source != GENERATED:
        return [record.parsed(puzzle) for record in open_records(source, puzzle, "test")]
    shape = (recipe.maze_side, recipe.maze_min_path, recipe.maze_ties, recipe.sudoku_clues)
    return generated(puzzle, 2 * recipe.eval_puzzles, TEST_SEED, *shape)


def _recorded_scores(folder: Path) -> dict[str, float]:
    records = [read_record(path) for path in sorted((folder / EVALUATIONS).glob("*.json"))]
    return {f"{one['name']}, {metric}": value for one in records for metric, value in one["metrics"].items()}


def _summary(folder: Path) -> dict[str, Any]:
    results, steps = read_record(folder / RESULTS), [row for _, row in json_lines(folder / METRICS)]
    unit = "tokens" if "tokens" in results["totals"] else "puzzles"
    items_in_a_step, size = results["totals"][unit] / len(steps), -(-len(steps) // _CURVE_POINTS)
    parts = [steps[first : first + size] for first in range(0, len(steps), size)]
    finite = [[row for row in part if row["loss"] is not None] for part in parts]
    return {
        **results["totals"],
        **results["validation"]["metrics"],
        **read_record(folder / MEASUREMENTS),
        "flops": steps[-1]["flops"],
        "step_seconds": median(items_in_a_step / row[f"{unit}_per_second"] for row in steps),
        "recorded": _recorded_scores(folder),
        "curves": {
            name: [fmean(row[name] or 0 for row in part) for part in finite if part]
            for name in _CURVES
            if name in steps[0]
        },
    }


def _probe(recipe: Recipe, folder: Path, accelerator: Accelerator) -> dict[str, Any]:
    if isinstance(recipe, TextRecipe):
        recipe = dataclasses.replace(recipe, shuffle_tokens=0)  # any rows will do
    task = make_task(recipe, accelerator, folder)
    model = task.model.to(accelerator.device).train()
    task.start(None)
    try:
        micro_batch = task.next_batch().micro_batches[0]
    finally:
        task.close()
    torch.manual_seed(recipe.seed)
    tables = [m for m in model.modules() if isinstance(m, nn.Embedding) or m is model.get_output_embeddings()]
    embeddings = sum(weight.numel() for weight in {table.weight for table in tables})
    weights = sum(weight.nbytes for weight in model.parameters())
    return {
        "vocab_size": model.config.vocab_size,
        **({"trained_parameters": trained} if (trained := model.num_parameters(True)) < model.num_parameters() else {}),
        "parameters_without_embeddings": model.num_parameters() - embeddings,
        "peak_bytes": weights + allocated_peak(lambda: _pass(task, accelerator, micro_batch), accelerator.device),
        "counter_ratio": _counter_ratio(task, accelerator, micro_batch),
        **_shallow_losses(task, accelerator),
    }


def _pass(task: Task, accelerator: Accelerator, micro_batch: dict[str, Any]) -> dict[str, float]:
    with accelerator.autocast():
        loss, statistics = task.loss(task.model, micro_batch)
    loss.backward()
    task.model.zero_grad()
    return {name: float(value.sum()) for name, value in {"loss": loss.detach(), **statistics}.items()}


def _counter_ratio(task: Task, accelerator: Accelerator, micro_batch: dict[str, Any]) -> float:
    """Torch's count of one pass, over ours."""
    rows: dict[str, Any] = {name: part if part is None else part[:_COUNTED_ROWS] for name, part in micro_batch.items()}
    items = rows["input_ids"].numel() if task.item_name == "tokens" else len(rows["input_ids"])
    totals: dict[str, float] = {"items": items, "bytes": 1}
    counted = counted_flops(lambda: totals.update(_pass(task, accelerator, rows)))
    return counted / (items * task.flops(task.metrics(totals), masked_too=True))


def _shallow_losses(task: Task, accelerator: Accelerator) -> dict[str, float]:
    """The validation loss after 0 and 1 iterations, for a language model that iterates."""
    config, losses = task.model.config, {}
    settings = [("solver_max_iter", 0), ("solver_max_iter", 1)] if getattr(config, "num_attractor_layers", 0) else []
    if getattr(config, "num_core_layers", 0):
        settings = [("num_loops", 1)]
    for name, count in settings:
        setattr(config, name, count)
        with accelerator.autocast():
            losses[f"loss_at_{count}"] = task.validate()["loss"]
    return losses
