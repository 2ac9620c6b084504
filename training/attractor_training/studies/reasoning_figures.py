"""Makes the tables and the plot of the `reasoning` study.

A run's scores hold up to three series of tests. `by_length` has one test for each length. `by_cap` has one for each cap
on the iterations, with the whole sequence solved at once. `by_cap_in_blocks` has the same, solved in blocks of
tokens, one block after another.

A system is one of the compared models, a run trains it with one seed, and a row holds the scores of all its runs. A run
is finished if it did not diverge. Training follows a curriculum, which lengthens the sequences as the model masters
them. Parcae is a looped Transformer, whose cap is its number of loops.
"""

from functools import partial
from pathlib import Path
from statistics import fmean
from typing import Any

from attractor_data.sequences.generators import GENERATORS
from attractor_eval.pictures.figures import GREY, figure

from .report import (
    Column,
    Curve,
    divergence_note,
    draw_curve,
    label_column,
    markdown_table,
    mean_and_spread,
    mean_column,
    values_over_seeds,
)
from .study import Results, Row, Rows, Scores
from .variants import ATTRACTOR

_NOTE = "Percent of test sequences with the last label right: means over seeds, ± their standard deviation."


def sections(results: Results) -> list[str]:
    """Makes the tables of the study.

    Args:
        results: The rows, by task and label.

    Returns:
        A note, and for each task a heading and three tables, each as Markdown.
    """
    parts = [_NOTE]
    for task, rows in results.items():
        length_for_caps = rows[ATTRACTOR].finished_runs[0]["length_for_caps"]
        rows_with_blocks = [_row_in_blocks(rows[ATTRACTOR]), *rows.values()]
        parts.append(f"## {task}")
        parts.append(_accuracy_table("Length", list(rows.values()), "by_length"))
        parts.append(_accuracy_table(f"Iterations, at length {length_for_caps}", rows_with_blocks, "by_cap"))
        parts.append(_cost_table(rows))
    return parts


def _row_in_blocks(attractor_row: Row) -> Row:
    """Returns a row whose `by_cap` series is the Attractor model's `by_cap_in_blocks`.

    The table and the plot of caps can then show the solve in blocks like one more system.
    """
    runs: dict[int, Scores | None] = {}
    for seed, scores in attractor_row.runs.items():
        if scores is not None:
            runs[seed] = {"by_cap": scores["by_cap_in_blocks"]}
    return Row(f"{attractor_row.label}, in blocks", runs)


def _accuracy_curve(row: Row, series: str) -> Curve:
    """Returns each seed's accuracy in percent, by length or by cap. It is empty if the row has no such tests."""
    curve: Curve = {}
    for scores in row.finished_runs:
        for position, test_scores in scores.get(series, {}).items():
            # The scores were read from JSON, whose keys are strings.
            curve.setdefault(int(position), []).append(100 * test_scores["accuracy"])
    return curve


def _accuracy_table(corner_title: str, rows: list[Row], series: str) -> str:
    """Makes a table with a column for each length or cap, from the rows that have such tests.

    `series` is "by_length" or "by_cap", and `corner_title` heads the column of the rows' labels.
    """

    def cell(position: int, row: Row) -> str:
        return mean_and_spread(_accuracy_curve(row, series).get(position, []), "{:.1f}".format)

    tested_rows = [row for row in rows if _accuracy_curve(row, series)]
    positions: set[int] = set()
    for row in tested_rows:
        positions.update(_accuracy_curve(row, series))
    columns = [Column(f"{position:,}", partial(cell, position)) for position in sorted(positions)]
    return markdown_table(tested_rows, [label_column(corner_title), *columns])


def _cost_table(rows: Rows) -> str:
    """Makes a table of what tuning chose for each system, what it cost, and how far its curriculum got."""

    def seeds_cell(row: Row) -> str:
        if not row.finished_runs:
            return "all diverged"
        return f"{len(row.finished_runs)}{divergence_note(row)}"

    def lengths_cell(row: Row) -> str:
        return ", ".join(str(length) for length in values_over_seeds(row, "trained_length"))

    columns = [
        label_column(),
        Column("Seeds", seeds_cell),
        Column("Chosen", lambda row: row.choice.record["setting"]),
        mean_column("Parameters", "parameters", "{:,.0f}"),
        mean_column("Steps", "steps", "{:,.0f}"),
        mean_column("Training FLOPs", "flops", "{:.2e}"),
        Column("Length reached", lengths_cell),
    ]
    return markdown_table(rows.values(), columns)


def plot(results: Results, path: Path) -> None:
    """Draws two panels for each task: accuracy against the length, and accuracy against the cap.

    Args:
        results: The rows, by task and label.
        path: Where to save the picture.
    """
    with figure(path, columns=2, rows=len(results), size=(5.2, 3.4)) as axes:
        for index, (task, rows) in enumerate(results.items()):
            _draw_by_length(axes[2 * index], task, rows)
            _draw_by_cap(axes[2 * index + 1], task, rows)
        # The second panel has a line for every system, and one more for the solve in blocks.
        lines, labels = axes[1].get_legend_handles_labels()
        axes[0].figure.legend(lines, labels, loc="outside lower center", ncols=4, fontsize=9)


def _line_style(index: int, row: Row) -> dict[str, Any]:
    """Returns the style of a row's line, which is the same in every panel."""
    return {"color": f"C{index}", "label": row.label, "linewidth": 2.2 if row.label == ATTRACTOR else 1.2}


def _draw_by_length(axis: Any, task: str, rows: Rows) -> None:
    """Draws accuracy against the length, and shades the lengths that the Attractor model trained on."""
    for index, row in enumerate(rows.values()):
        draw_curve(axis, _accuracy_curve(row, "by_length"), **_line_style(index, row))
    trained_length = rows[ATTRACTOR].finished_runs[0]["trained_length"]
    axis.axvspan(0, trained_length, color=GREY, alpha=0.08, linewidth=0)
    axis.set(xscale="log", xlabel="length (shaded: the curriculum)", title=f"{task}: against length")
    _finish_axis(axis, task, ticks=list(_accuracy_curve(rows[ATTRACTOR], "by_length")))


def _draw_by_cap(axis: Any, task: str, rows: Rows) -> None:
    """Draws accuracy against the cap on iterations. A model of fixed depth gets a level line."""
    length = rows[ATTRACTOR].finished_runs[0]["length_for_caps"]
    for index, row in enumerate(rows.values()):
        curve = _accuracy_curve(row, "by_cap")
        accuracies_at_length = _accuracy_curve(row, "by_length").get(length)
        if curve:
            draw_curve(axis, curve, **_line_style(index, row))
        elif accuracies_at_length:
            axis.axhline(fmean(accuracies_at_length), **_line_style(index, row))
    in_blocks = _row_in_blocks(rows[ATTRACTOR])
    draw_curve(axis, _accuracy_curve(in_blocks, "by_cap"), color="C0", linestyle="--", label=in_blocks.label)

    axis.set_xscale("symlog", base=2, linthresh=1)  # A logarithmic axis would have no place for a cap of 0.
    axis.set(xlabel="solver_max_iter, or Parcae's loops", title=f"{task}: at length {length}")
    _finish_axis(axis, task, ticks=list(_accuracy_curve(rows[ATTRACTOR], "by_cap")))


def _finish_axis(axis: Any, task: str, ticks: list[int]) -> None:
    """Marks the tested lengths or caps on the x axis, and draws the accuracy of guessing as a dotted line."""
    axis.set_xticks(ticks, [str(tick) for tick in ticks])
    axis.minorticks_off()
    chance = 100 / len(GENERATORS[task].answers)
    axis.axhline(chance, color=GREY, linestyle=":", linewidth=1)
    axis.set(xlim=(0.9 * ticks[0], 1.1 * ticks[-1]), ylim=(0, 103), ylabel="right (%); dotted: chance")
