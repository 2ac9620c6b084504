"""The tables and the plot of the study of liars."""

from pathlib import Path
from statistics import fmean
from typing import Any

from attractor_data.files.atomic import write_text
from attractor_eval.pictures.figures import GREY, figure
from attractor_hub.markdown import plain, table
from attractor_hub.records import write_record

from .designs import OURS
from .liars_tests import MOST_REASONED, NEAR_CHANCE, SHAPES, STATEMENTS_FOR_COST
from .reasoning_report import draw_spread, finished_runs

Rows = dict[str, dict[str, Any]]  # by system: its `rate_scale`, and its `runs` by seed

_COSTS = {
    "Training tokens": ("tokens", "{:,.0f}"),
    "Training FLOPs": ("flops", "{:.1e}"),
    "Tokens an answer": ("answer_tokens", "{:.0f}"),
    "Seconds an answer": ("answer_seconds", "{:.2g}"),
    "FLOPs an answer": ("answer_flops", "{:.1e}"),
}
_NOTE = (
    "Percent right, for each seed, by the number of statements. A dash is a test that was left out, as that run was "
    f"below {NEAR_CHANCE:.0%} on an easier one. A system that reasons gets only a generated test's first "
    f"{MOST_REASONED:,} statements. An answer's cost is for {STATEMENTS_FOR_COST} statements."
)


def _percents(row: dict[str, Any], test: str) -> list[float | None]:
    return [score and 100 * score for score in (run["accuracy"].get(test) for run in finished_runs(row))]


def write_liars_report(stem: Path, recipes: dict[str, Rows]) -> str:
    """Writes `stem` with .json, .md and .png appended, and returns the Markdown."""
    write_record(Path(f"{stem}.json"), study="liars", recipes=recipes)
    parts = [part for name, rows in recipes.items() for part in (f"## The recipe {name}", *_tables(rows))]
    write_text(Path(f"{stem}.md"), text := "\n\n".join(["# liars", _NOTE, *parts]) + "\n")
    _plot(Path(f"{stem}.png"), recipes)
    return text


def _tables(rows: Rows) -> tuple[str, str]:
    tests = list(finished_runs(rows[OURS])[0]["accuracy"])
    scores, costs = [], []
    for label, row in rows.items():
        cells = (", ".join("-" if one is None else f"{one:.3g}" for one in _percents(row, test)) for test in tests)
        scores.append((label, *cells))
        runs = finished_runs(row)
        means = (s.format(fmean(run[n] for run in runs)) if runs and n in runs[0] else "" for n, s in _COSTS.values())
        diverged = f" ({len(row['runs']) - len(runs)} diverged)" * (len(runs) < len(row["runs"]))
        costs.append((label + diverged, f"{row['rate_scale']:g}" if "rate_scale" in row else "", *means))
    return table(("", *map(plain, tests)), scores), table(("", "Rates times", *_COSTS), costs)


def _plot(path: Path, recipes: dict[str, Rows]) -> None:
    lengths = {name: shape.statements for name, shape in SHAPES.items() if shape.wordings == "plain"}
    labels, lines = list(dict.fromkeys(label for rows in recipes.values() for label in rows)), {}
    with figure(path, len(recipes), size=(5.6, 3.7)) as axes:
        for axis, (recipe, rows) in zip(axes, recipes.items(), strict=True):
            for label, row in rows.items():
                curve = {size: [one for one in _percents(row, n) if one is not None] for n, size in lengths.items()}
                style = {"color": f"C{labels.index(label)}", "linewidth": 2.4 if label == OURS else 1.2}
                draw_spread(axis, {length: seeds for length, seeds in curve.items() if seeds}, **style)
                lines[label] = axis.lines[-1]
            axis.axhline(50, color=GREY, linestyle=":", linewidth=1)
            axis.set_title(f"{recipe}: {finished_runs(rows[OURS])[0]['flops']:.1e} training FLOPs")
            axis.set(xscale="log", xlabel="statements in the story", ylim=(30, 102))
            axis.set_xticks(list(lengths.values()), [name.replace(" in ", "\nin ") for name in lengths], fontsize=9)
            axis.minorticks_off()
        axes[0].set_ylabel("right (%); dotted: chance")
        axes[0].figure.legend(lines.values(), lines, loc="outside right center", fontsize=9)
