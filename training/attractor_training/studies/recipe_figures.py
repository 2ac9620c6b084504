"""Makes the tables and the plot of the studies that compare shipped recipes.

The same columns serve language models and puzzle models, because a table leaves out the columns that no row fills.

A recipe holds the settings of a training run. A row holds the scores of one of the compared recipes, with a run for
each seed. A run is finished if it did not diverge. Its `recorded` scores are those that were added to its folder after
training, and its `curves` are its training metrics, averaged down to a few points.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from statistics import fmean
from typing import Any

from attractor_eval.pictures.figures import figure
from attractor_hub.markdown import plain

from .report import Column, divergence_note, label_column, markdown_table, mean_and_spread, values_over_seeds
from .study import Row, Rows, Scores

# Above this loss, a perplexity is too long to write with a decimal.
_LARGE_LOSS = 9
# The exponential of a larger loss could overflow a float.
_LARGEST_LOSS = 700
# The loss axis spans this much below and above the final losses. The first steps would flatten the rest of a curve.
_LOSS_MARGIN_BELOW = 0.15
_LOSS_MARGIN_ABOVE = 0.6


def _column(title: str, score_name: str, format_number: Callable[[float], str], with_spread: bool = False) -> Column:
    """Makes a column of one score's mean over the seeds, which says so if only some seeds have the score.

    With `with_spread`, a cell also shows the standard deviation over the seeds.
    """

    def cell(row: Row) -> str:
        values = values_over_seeds(row, score_name)
        if not values:
            return ""
        if not all(math.isfinite(value) for value in values):
            return "not finite"
        text = mean_and_spread(values, format_number) if with_spread else format_number(fmean(values))
        if len(values) < len(row.finished_runs):
            text += f" ({len(values)} of them)"
        return text

    return Column(title, cell)


def _format_perplexity(loss: float) -> str:
    """Writes the perplexity that belongs to a loss."""
    if loss > _LARGE_LOSS:
        return f"{math.exp(min(loss, _LARGEST_LOSS)):.5g}"
    return f"{math.exp(loss):.1f}"


_QUALITY_COLUMNS = (
    label_column(),
    Column("Seeds", lambda row: f"{len(row.finished_runs)}{divergence_note(row)}"),
    _column("Loss", "loss", "{:.3f}".format, with_spread=True),
    _column("Perplexity", "loss", _format_perplexity),
    # These are the perplexities with the solver capped at 0 iterations, which is the backbone alone, and at 1.
    _column("At 0 iterations", "loss_at_0", _format_perplexity),
    _column("At 1", "loss_at_1", _format_perplexity),
    _column("Held-out accuracy", "accuracy", "{:.1%}".format, with_spread=True),
    _column("Iterations", "solver_iterations", "{:.1f}".format),
    _column("Converged", "solver_converged", "{:.1%}".format),
    # This is the share of solves that rounding stopped short of the tolerance. They count as converged.
    _column("By rounding", "solver_at_floor", "{:.1%}".format),
)
_COST_COLUMNS = (
    label_column(),
    _column("Parameters", "parameters", "{:,.0f}".format),
    _column("Trained", "trained_parameters", "{:,.0f}".format),
    _column("Without embeddings", "parameters_without_embeddings", "{:,.0f}".format),
    # These two are what tuning chose: a multiple of the recipe's learning rates, or a weight decay.
    _column("Rates times", "rate_scale", "{:g}".format),
    _column("Weight decay", "weight_decay", "{:g}".format),
    _column("Steps", "steps", "{:,.0f}".format),
    _column("Training FLOPs", "flops", "{:.2e}".format),
    # This is what torch's FLOP counter measures, divided by the count that training reports.
    _column("Counter ÷ count", "counter_ratio", "{:.2f}".format),
    _column("Step time", "step_seconds", "{:.3g} s".format),
    _column("Peak memory", "peak_bytes", lambda num_bytes: f"{num_bytes / 1e6:,.0f} MB"),
)


def sections(rows: Rows) -> list[str]:
    """Makes the tables of a study.

    Args:
        rows: The study's rows, by label.

    Returns:
        A table of quality, a table of costs and a note, each as Markdown.
    """
    flat_rows = [_with_flat_scores(row) for row in rows.values()]
    quality_table = markdown_table(flat_rows, [*_QUALITY_COLUMNS, *_recorded_columns(rows)])
    cost_table = markdown_table(flat_rows, _COST_COLUMNS)
    return [quality_table, cost_table, "Means over seeds, ± their standard deviation."]


def _with_flat_scores(row: Row) -> Row:
    """Returns a row in which the recorded scores and the tuned setting stand beside the other scores of each run.

    A column looks its score up by a single name, so it cannot reach a nested one.
    """
    runs: dict[int, Scores | None] = {}
    for seed, scores in row.runs.items():
        runs[seed] = None if scores is None else scores | scores["recorded"] | row.choice.record
    return replace(row, runs=runs)


def _recorded_columns(rows: Rows) -> list[Column]:
    """Makes a column for every score that `--test_data` or `attractor eval --record` added to any run."""
    names: set[str] = set()
    for row in rows.values():
        for scores in row.finished_runs:
            names.update(scores["recorded"])

    columns = []
    for name in sorted(names):
        template = "{:.1%}" if name.endswith(("accuracy", "converged")) else "{:.4g}"
        columns.append(_column(plain(name), name, template.format, with_spread=True))
    return columns


def plot(rows: Rows, path: Path) -> None:
    """Draws quality against training FLOPs, and the solver's iterations against the training step.

    Args:
        rows: The study's rows, by label. If none of them has a finished run, nothing is drawn.
        path: Where to save the picture.
    """
    trained_rows = [row for row in rows.values() if values_over_seeds(row, "flops")]
    if not trained_rows:
        return
    quality = "accuracy" if values_over_seeds(trained_rows[0], "accuracy") else "loss"
    with figure(path, columns=2) as (quality_axis, iterations_axis):
        _draw_quality(quality_axis, trained_rows, quality)
        _draw_iterations(iterations_axis, trained_rows)


def _draw_quality(axis: Any, rows: list[Row], quality: str) -> None:
    """Draws each row's training curve as a line, and the validation score of each of its seeds as a dot.

    `quality` names the score on the y axis, which is "accuracy" or "loss".
    """
    validation_scores = []
    for index, row in enumerate(rows):
        color = f"C{index}"
        row_scores = values_over_seeds(row, quality)
        axis.plot(_mean_curve(row, "flops"), _mean_curve(row, quality), color=color, alpha=0.4)
        axis.scatter(values_over_seeds(row, "flops"), row_scores, color=color, s=22, label=row.label, zorder=3)
        validation_scores += [score for score in row_scores if math.isfinite(score)]

    if quality == "loss" and validation_scores:
        axis.set_ylim(min(validation_scores) - _LOSS_MARGIN_BELOW, max(validation_scores) + _LOSS_MARGIN_ABOVE)
    axis.set(xlabel="training FLOPs", ylabel=quality, title="Held out (dots) and in training (lines)")
    axis.legend(fontsize=9)


def _draw_iterations(axis: Any, rows: list[Row]) -> None:
    """Draws the mean number of iterations during training, for the rows that have a solver."""
    for index, row in enumerate(rows):
        first_curves = row.finished_runs[0]["curves"]
        if any(first_curves.get("solver_iterations", [])):
            axis.plot(_mean_curve(row, "step"), _mean_curve(row, "solver_iterations"), color=f"C{index}")
    axis.set(xlabel="training step", title="Mean solver iterations", ylim=(0, None))


def _mean_curve(row: Row, metric: str) -> list[float]:
    """Averages a training curve over the seeds, as far as the shortest of them goes."""
    curves = [scores["curves"][metric] for scores in row.finished_runs]
    return [fmean(values) for values in zip(*curves, strict=False)]
