"""A study's tables and plot, from the measurements of its runs."""

import math
from collections.abc import Callable
from pathlib import Path
from statistics import fmean, stdev
from typing import Any, NamedTuple

from attractor_data.files.atomic import write_text
from attractor_eval.pictures.figures import figure
from attractor_hub.markdown import plain, table
from attractor_hub.records import write_record

Run = dict[str, Any]
Results = dict[str, dict[int, Run | None]]  # by row and seed; None where training diverged


class Column(NamedTuple):
    title: str
    field: str
    style: Callable[[float], str]
    spread: bool = False


def _perplexity(loss: float) -> str:
    return f"{math.exp(min(loss, 700)):.5g}" if loss > 9 else f"{math.exp(loss):.1f}"


_QUALITY = (
    Column("Loss", "loss", "{:.3f}".format, spread=True),
    Column("Perplexity", "loss", _perplexity),
    Column("At 0 iterations", "loss_at_0", _perplexity),
    Column("At 1", "loss_at_1", _perplexity),
    Column("Held-out accuracy", "accuracy", "{:.1%}".format, spread=True),
    Column("Iterations", "solver_iterations", "{:.1f}".format),
    Column("Converged", "solver_converged", "{:.1%}".format),
    Column("By rounding", "solver_at_floor", "{:.1%}".format),
)
_COST = (
    Column("Parameters", "parameters", "{:,.0f}".format),
    Column("Trained", "trained_parameters", "{:,.0f}".format),
    Column("Without embeddings", "parameters_without_embeddings", "{:,.0f}".format),
    Column("Rates times", "rate_scale", "{:g}".format),
    Column("Steps", "steps", "{:,.0f}".format),
    Column("Training FLOPs", "flops", "{:.2e}".format),
    Column("Counter ÷ count", "counter_ratio", "{:.2f}".format),
    Column("Step time", "step_seconds", "{:.3g} s".format),
    Column("Peak memory", "peak_bytes", lambda size: f"{size / 1e6:,.0f} MB"),
)


def write_report(stem: Path, title: str, results: Results) -> str:
    """Writes `stem` with .json, .md and .png appended, and returns the Markdown."""
    write_record(Path(f"{stem}.json"), study=title, runs=results)
    finished = {label: [run | run["recorded"] for run in runs.values() if run] for label, runs in results.items()}
    names = sorted({name for runs in finished.values() for run in runs for name in run["recorded"]})
    recorded = [
        Column(plain(n), n, ("{:.1%}" if n.endswith(("accuracy", "converged")) else "{:.4g}").format, True)
        for n in names
    ]
    seeds = {label: _count(len(finished[label]), len(runs)) for label, runs in results.items()}
    tables = [_table(finished, [*_QUALITY, *recorded], seeds), _table(finished, list(_COST), {})]
    text = "\n\n".join([f"# {title}", *tables, "Means over seeds, ± their standard deviation."]) + "\n"
    write_text(Path(f"{stem}.md"), text)
    if any(finished.values()):
        _plot(Path(f"{stem}.png"), {label: runs for label, runs in finished.items() if runs and "curves" in runs[0]})
    return text


def _count(finished: int, started: int) -> str:
    return f"{finished}" + (f" ({started - finished} diverged)" if finished < started else "")


def _cell(runs: list[Run], column: Column) -> str:
    values = [run[column.field] for run in runs if column.field in run]
    if not values:
        return ""
    if not all(map(math.isfinite, values)):
        return "not finite"
    spread = f" ± {column.style(stdev(values))}" if column.spread and len(values) > 1 else ""
    return column.style(fmean(values)) + spread + (f" ({len(values)} of them)" if len(values) < len(runs) else "")


def _table(rows: dict[str, list[Run]], columns: list[Column], seeds: dict[str, str]) -> str:
    cells = {"Seeds": list(seeds.values())} | {c.title: [_cell(runs, c) for runs in rows.values()] for c in columns}
    cells = {"": list(rows)} | {title: column for title, column in cells.items() if any(column)}
    return table(tuple(cells), list(zip(*cells.values(), strict=True)))


def _plot(path: Path, rows: dict[str, list[Run]]) -> None:
    quality = "accuracy" if "accuracy" in next(iter(rows.values()))[0] else "loss"
    with figure(path, columns=2) as (by_flops, by_step):
        for index, (label, runs) in enumerate(rows.items()):
            color, curves = f"C{index}", [run["curves"] for run in runs]
            by_flops.plot(*(_mean_curve(curves, name) for name in ("flops", quality)), color=color, alpha=0.4)
            ends = [run["flops"] for run in runs], [run[quality] for run in runs]
            by_flops.scatter(*ends, color=color, s=22, label=label, zorder=3)
            if any(curves[0].get("solver_iterations", [])):
                by_step.plot(*(_mean_curve(curves, name) for name in ("step", "solver_iterations")), color=color)
        if quality == "loss" and (
            losses := [r["loss"] for rs in rows.values() for r in rs if math.isfinite(r["loss"])]
        ):
            by_flops.set_ylim(min(losses) - 0.15, max(losses) + 0.6)  # the first steps would flatten the rest
        by_flops.set(xlabel="training FLOPs", ylabel=quality, title="Held out (dots) and in training (lines)")
        by_flops.legend(fontsize=9)
        by_step.set(xlabel="training step", title="Mean solver iterations", ylim=(0, None))


def _mean_curve(curves: list[dict[str, list[float]]], name: str) -> list[float]:
    return [fmean(values) for values in zip(*(curve[name] for curve in curves), strict=False)]
