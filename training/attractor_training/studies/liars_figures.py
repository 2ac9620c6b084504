"""Makes the tables and the plot of the `liars` study.

A run's scores hold its accuracy in each test under `accuracy`, with None for a test that the run skipped.

The study tests models on stories such as "Ann lies. Bo says Ann lies. Does Bo tell the truth?" A system is one of the
compared models, a run trains it with one seed, and a row holds the scores of all its runs. A run is finished if it did
not diverge. A system that reasons writes a line for each statement before its answer.
"""

from functools import partial
from pathlib import Path
from typing import Any

from attractor_eval.pictures.figures import GREY, figure
from attractor_hub.markdown import plain

from .liars_exam import GENERATED_TESTS, MAX_REASONED_STATEMENTS, NEAR_CHANCE, STATEMENTS_FOR_COST
from .report import Column, Curve, divergence_note, draw_curve, label_column, markdown_table, mean_column
from .study import Results, Row, Rows
from .variants import ATTRACTOR

_NOTE = (
    "Percent right, for each seed, by the number of statements. A dash is a test that was left out, as that run was "
    f"below {NEAR_CHANCE:.0%} on an easier one. A system that reasons gets only a generated test's first "
    f"{MAX_REASONED_STATEMENTS:,} statements. An answer's cost is for {STATEMENTS_FOR_COST} statements."
)
_CHANCE_PERCENT = 50


def sections(results: Results) -> list[str]:
    """Makes the tables of the study.

    Args:
        results: The rows, by recipe and label.

    Returns:
        A note, and for each recipe a heading and two tables, each as Markdown.
    """
    parts = [_NOTE]
    for recipe_name, rows in results.items():
        parts += [f"## The recipe {recipe_name}", _accuracy_table(rows), _cost_table(rows)]
    return parts


def _percents_by_seed(row: Row, test_name: str) -> list[float | None]:
    """Returns the accuracy in percent of each finished run in one test, with None where a run skipped the test."""
    accuracies = [scores["accuracy"].get(test_name) for scores in row.finished_runs]
    return [None if accuracy is None else 100 * accuracy for accuracy in accuracies]


def _accuracy_table(rows: Rows) -> str:
    """Makes a table with a column for each test, whose cells list the accuracy of every seed."""

    def cell(test_name: str, row: Row) -> str:
        texts = ["-" if percent is None else f"{percent:.3g}" for percent in _percents_by_seed(row, test_name)]
        return ", ".join(texts)

    test_names = rows[ATTRACTOR].finished_runs[0]["accuracy"]
    columns = [Column(plain(name), partial(cell, name)) for name in test_names]
    return markdown_table(rows.values(), [label_column(), *columns])


def _cost_table(rows: Rows) -> str:
    """Makes a table of the rates that each system chose, and of what its training and one answer cost.

    "Rates times" is the multiple of the recipe's learning rates that did best in tuning.
    """

    def rate_cell(row: Row) -> str:
        rate_scale = row.choice.record.get("rate_scale")
        return "" if rate_scale is None else f"{rate_scale:g}"

    columns = [
        Column("", lambda row: row.label + divergence_note(row)),
        Column("Rates times", rate_cell),
        mean_column("Training tokens", "tokens", "{:,.0f}"),
        mean_column("Training FLOPs", "flops", "{:.1e}"),
        mean_column("Tokens an answer", "answer_tokens", "{:.0f}"),
        mean_column("Seconds an answer", "answer_seconds", "{:.2g}"),
        mean_column("FLOPs an answer", "answer_flops", "{:.1e}"),
    ]
    return markdown_table(rows.values(), columns)


def plot(results: Results, path: Path) -> None:
    """Draws accuracy against the length of a story, with one panel for each recipe.

    Args:
        results: The rows, by recipe and label.
        path: Where to save the picture.
    """
    # A system has the same color in every panel, and one entry in the legend.
    colors: dict[str, str] = {}
    legend_lines: dict[str, Any] = {}
    with figure(path, len(results), size=(5.6, 3.7)) as axes:
        for axis, (recipe_name, rows) in zip(axes, results.items(), strict=True):
            for label, row in rows.items():
                color = colors.setdefault(label, f"C{len(colors)}")
                draw_curve(axis, _accuracy_curve(row), color=color, linewidth=2.4 if label == ATTRACTOR else 1.2)
                legend_lines[label] = axis.lines[-1]
            flops = rows[ATTRACTOR].finished_runs[0]["flops"]
            _finish_axis(axis, title=f"{recipe_name}: {flops:.1e} training FLOPs")
        axes[0].set_ylabel("right (%); dotted: chance")
        axes[0].figure.legend(legend_lines.values(), legend_lines.keys(), loc="outside right center", fontsize=9)


def _plotted_lengths() -> dict[str, int]:
    """Returns the number of statements in each generated test that has the plain wordings, by the test's name.

    The other tests vary the phrases and not the length, so they have no place on the plot's x axis.
    """
    return {name: test.num_statements for name, test in GENERATED_TESTS.items() if test.wordings == "plain"}


def _accuracy_curve(row: Row) -> Curve:
    """Returns each seed's accuracy in percent by the number of statements, without the tests that were skipped."""
    curve = {}
    for test_name, num_statements in _plotted_lengths().items():
        percents = [percent for percent in _percents_by_seed(row, test_name) if percent is not None]
        if percents:
            curve[num_statements] = percents
    return curve


def _finish_axis(axis: Any, title: str) -> None:
    """Labels a panel, marks the tests on its x axis, and draws the accuracy of guessing as a dotted line."""
    axis.axhline(_CHANCE_PERCENT, color=GREY, linestyle=":", linewidth=1)
    axis.set(title=title, xscale="log", xlabel="statements in the story", ylim=(30, 102))
    lengths = _plotted_lengths()
    tick_labels = [name.replace(" in ", "\nin ") for name in lengths]
    axis.set_xticks(list(lengths.values()), tick_labels, fontsize=9)
    axis.minorticks_off()
