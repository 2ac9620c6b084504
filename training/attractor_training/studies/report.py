"""Writes the report of any study, and provides the pieces that the studies build their tables and plots from.

A study trains several models, its systems, and compares them. A row holds the scores of one system, with a run for
each seed. A run is finished if it did not diverge. A comparison is a group of rows that are shown together.
"""

from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from statistics import fmean, stdev
from typing import Any, NamedTuple

from attractor_data.files.atomic import write_text
from attractor_hub.markdown import table
from attractor_hub.records import write_record

from .study import Results, Row, Study

# A curve has one value for each seed at each position on the x axis.
Curve = dict[int, list[float]]


def write_report(study: Study, results: Results, output_dir: Path) -> str:
    """Saves a study's results in three files: all figures as JSON, the tables as Markdown, and a plot as PNG.

    Args:
        study: The study, which names the files and says what they show.
        results: Its rows, by comparison and label.
        output_dir: The folder for the files.

    Returns:
        The Markdown.
    """
    write_record(output_dir / f"{study.report_name}.json", study=study.title, **study.record(results))
    markdown = "\n\n".join([f"# {study.title}", *study.sections(results)]) + "\n"
    write_text(output_dir / f"{study.report_name}.md", markdown)
    study.plot(results, output_dir / f"{study.report_name}.png")
    return markdown


def rows_by_comparison(results: Results) -> dict[str, dict[str, Any]]:
    """Returns the results as dictionaries that can be saved as JSON, by comparison and label."""
    record = {}
    for comparison, rows in results.items():
        record[comparison] = {label: row.as_record() for label, row in rows.items()}
    return record


class Column(NamedTuple):
    """A column of a table knows how to write its cell for any row.

    Attributes:
        title: The heading of the column, as Markdown.
        cell: A function that returns the cell of a row, or an empty string if the row has no such figure.
    """

    title: str
    cell: Callable[[Row], str]


def label_column(title: str = "") -> Column:
    """Returns a column with the given title that holds the label of each row."""
    return Column(title, lambda row: row.label)


def markdown_table(rows: Iterable[Row], columns: Sequence[Column]) -> str:
    """Lays out a table, and leaves out any column in which no row has a figure.

    Args:
        rows: The rows, from top to bottom.
        columns: The columns, from left to right.

    Returns:
        The table as Markdown.
    """
    rows = list(rows)
    shown_columns = [column for column in columns if any(column.cell(row) for row in rows)]
    header = tuple(column.title for column in shown_columns)
    body = [tuple(column.cell(row) for column in shown_columns) for row in rows]
    return table(header, body)


def values_over_seeds(row: Row, score_name: str) -> list[float]:
    """Returns the score `score_name` from each of the finished runs of `row` that has it."""
    return [scores[score_name] for scores in row.finished_runs if score_name in scores]


def mean_column(title: str, score_name: str, template: str) -> Column:
    """Makes a column that shows the mean of one score over the seeds.

    Args:
        title: The heading of the column.
        score_name: The name of the score.
        template: A template for `str.format`, such as `"{:,.0f}"`.

    Returns:
        The column. Its cell is empty for a row that lacks the score.
    """

    def cell(row: Row) -> str:
        values = values_over_seeds(row, score_name)
        return template.format(fmean(values)) if values else ""

    return Column(title, cell)


def mean_and_spread(values: Sequence[float], format_number: Callable[[float], str]) -> str:
    """Writes the mean of some values, with their standard deviation if there are several.

    Args:
        values: One value for each seed.
        format_number: A function that writes one number.

    Returns:
        Text such as `"4.10 ± 0.02"`, or an empty string if there are no values.
    """
    if not values:
        return ""
    mean = format_number(fmean(values))
    if len(values) == 1:
        return mean
    return f"{mean} ± {format_number(stdev(values))}"


def divergence_note(row: Row) -> str:
    """Returns a note such as `" (1 diverged)"` for a cell of `row`, or an empty string if every run finished."""
    num_diverged = len(row.runs) - len(row.finished_runs)
    return f" ({num_diverged} diverged)" if num_diverged else ""


def draw_curve(axis: Any, curve: Curve, **style: Any) -> None:
    """Draws the mean over the seeds as a line, and shades the range from the lowest seed to the highest.

    Args:
        axis: The matplotlib axes to draw on.
        curve: The values of the seeds at each position.
        **style: The arguments of matplotlib's `plot`. They must include `color`.
    """
    positions = list(curve)
    means = [fmean(values) for values in curve.values()]
    lowest = [min(values) for values in curve.values()]
    highest = [max(values) for values in curve.values()]
    axis.plot(positions, means, marker="o", markersize=3, **style)
    axis.fill_between(positions, lowest, highest, color=style["color"], alpha=0.15, linewidth=0)
