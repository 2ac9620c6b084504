"""The tables and the plot of the study of depth."""

from pathlib import Path
from statistics import fmean, stdev
from typing import Any

from attractor_data.files.atomic import write_text
from attractor_data.sequences.generators import GENERATORS
from attractor_eval.pictures.figures import GREY, figure
from attractor_hub.markdown import table
from attractor_hub.records import write_record

from .designs import OURS

Rows = dict[str, dict[str, Any]]  # by system: its `setting`, its `tuning` scores, and its `runs` by seed


def write_reasoning_report(stem: Path, results: dict[str, Rows]) -> str:
    """Writes `stem` with .json, .md and .png appended, and returns the Markdown."""
    write_record(Path(f"{stem}.json"), study="reasoning", tasks=results)
    sections = [part for task, rows in results.items() for part in _sections(task, rows)]
    note = "Percent of test sequences with the last label right: means over seeds, ± their standard deviation."
    text = "\n\n".join(["# reasoning", note, *sections]) + "\n"
    write_text(Path(f"{stem}.md"), text)
    with figure(Path(f"{stem}.png"), columns=2, rows=len(results), size=(5.2, 3.4)) as axes:
        for index, (task, rows) in enumerate(results.items()):
            _plot(task, rows, *axes[2 * index : 2 * index + 2])
        axes[0].figure.legend(*axes[1].get_legend_handles_labels(), loc="outside lower center", ncols=4, fontsize=9)
    return text


def finished_runs(row: dict[str, Any]) -> list[dict[str, Any]]:
    return [run for run in row["runs"].values() if run]


def _curve(row: dict[str, Any], name: str) -> dict[int, list[float]]:
    """Each seed's accuracy in percent, by length or by cap."""
    runs = [run[name] for run in finished_runs(row) if name in run]
    return {int(key): [100 * run[key]["accuracy"] for run in runs] for key in (runs[0] if runs else ())}


def _accuracy_table(corner: str, curves: dict[str, dict[int, list[float]]]) -> str:
    def cell(values: list[float]) -> str:
        return (f"{fmean(values):.1f}" if values else "") + (f" ± {stdev(values):.1f}" if len(values) > 1 else "")

    keys = sorted({key for curve in curves.values() for key in curve})
    rows = [(label, *(cell(curve.get(key, [])) for key in keys)) for label, curve in curves.items() if curve]
    return table((corner, *(f"{key:,}" for key in keys)), rows)


def _cost(label: str, row: dict[str, Any]) -> tuple[str, ...]:
    runs = finished_runs(row)
    if not runs:
        return label, "all diverged", row["setting"], "", "", "", ""
    diverged = f" ({len(row['runs']) - len(runs)} diverged)" * (len(runs) < len(row["runs"]))
    steps, flops = (fmean(run[name] for run in runs) for name in ("steps", "flops"))
    reached = ", ".join(str(run["trained_length"]) for run in runs)
    return (
        label,
        f"{len(runs)}{diverged}",
        row["setting"],
        f"{runs[0]['parameters']:,}",
        f"{steps:,.0f}",
        f"{flops:.2e}",
        reached,
    )


def _sections(task: str, rows: Rows) -> list[str]:
    by_cap = {f"{OURS}, in blocks": _curve(rows[OURS], "by_cap_in_blocks")}
    by_cap |= {label: _curve(row, "by_cap") for label, row in rows.items()}
    header = ("", "Seeds", "Chosen", "Parameters", "Steps", "Training FLOPs", "Length reached")
    return [
        f"## {task}",
        _accuracy_table("Length", {label: _curve(row, "by_length") for label, row in rows.items()}),
        _accuracy_table(f"Iterations, at length {finished_runs(rows[OURS])[0]['length_for_caps']}", by_cap),
        table(header, [_cost(label, row) for label, row in rows.items()]),
    ]


def draw_spread(axis: Any, curve: dict[int, list[float]], **style: Any) -> None:
    axis.plot(list(curve), list(map(fmean, curve.values())), marker="o", markersize=3, **style)
    extremes = (list(map(extreme, curve.values())) for extreme in (min, max))
    axis.fill_between(list(curve), *extremes, color=style["color"], alpha=0.15, linewidth=0)


def _plot(task: str, rows: Rows, by_length: Any, by_cap: Any) -> None:
    ours = finished_runs(rows[OURS])[0]
    for index, (label, row) in enumerate(rows.items()):
        style = {"color": f"C{index}", "label": label, "linewidth": 2.2 if label == OURS else 1.2}
        draw_spread(by_length, lengths := _curve(row, "by_length"), **style)
        if caps := _curve(row, "by_cap"):
            draw_spread(by_cap, caps, **style)
        elif fixed := lengths.get(ours["length_for_caps"]):
            by_cap.axhline(fmean(fixed), **style)
    draw_spread(by_cap, _curve(rows[OURS], "by_cap_in_blocks"), color="C0", linestyle="--", label=f"{OURS}, in blocks")
    by_length.axvspan(0, ours["trained_length"], color=GREY, alpha=0.08, linewidth=0)
    by_length.set(xscale="log", xlabel="length (shaded: the curriculum)", title=f"{task}: against length")
    by_cap.set_xscale("symlog", base=2, linthresh=1)
    by_cap.set(xlabel="solver_max_iter, or Parcae's loops", title=f"{task}: at length {ours['length_for_caps']}")
    for axis, name in ((by_length, "by_length"), (by_cap, "by_cap")):
        ticks = list(_curve(rows[OURS], name))
        axis.set_xticks(ticks, list(map(str, ticks)))
        axis.minorticks_off()
        axis.axhline(100 / len(GENERATORS[task].answers), color=GREY, linestyle=":", linewidth=1)
        axis.set(xlim=(0.9 * ticks[0], 1.1 * ticks[-1]), ylim=(0, 103), ylabel="right (%); dotted: chance")
