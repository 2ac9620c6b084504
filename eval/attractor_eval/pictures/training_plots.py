"""Plots training runs from their metrics.jsonl.

`plot_run` draws the overview that a run saves beside its model. `plot_training` shows for one or several runs of
language models how much they need their solver, and how that changes as they train.

A run's metrics.jsonl has one JSON object for each logged step. The scores of a validation have names that begin with
`eval_`. The *solver* is the part of an Attractor model that iterates towards a fixed point, and the *converged share*
is the share of its solves that reached one. A *capped loss* is the validation loss after at most 0, 1 or 2 iterations.
"""

import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from attractor_data.files.json_files import json_lines

from .figures import BLUE, GREY, ORANGE, figure, use_log_scale

_METRICS_FILE = "metrics.jsonl"
# A longer curve is smoothed to this many points, by averaging neighbouring steps.
_MAX_CURVE_POINTS = 200
# A curve with fewer points than this marks each of them.
_MIN_POINTS_OF_PLAIN_LINE = 10
# A loss that rises to more than this multiple of its first value gets a logarithmic axis.
_DIVERGED_LOSS_RATIO = 100
# The axis of differences between losses is linear up to this many nats, and logarithmic beyond.
_LINEAR_LOSS_RANGE = 0.01

# Each of these metrics has a panel in a run's overview, with this title.
_OVERVIEW_TITLES = {
    "loss": "Loss",
    "step_accuracy": "Share of steps that are right",
    "solver_iterations": "Mean iterations",
    "solver_converged": "Converged share",
}
# A colour stands for a run, so the validation losses of one run differ in their lines and markers.
_CAPPED_LOSS_STYLES: dict[str, dict[str, Any]] = {
    "eval_loss_at_0": {"label": "0 iterations", "linestyle": ":", "marker": "s"},
    "eval_loss_at_1": {"label": "1 iteration", "linestyle": "--", "marker": "^"},
    "eval_loss_at_2": {"label": "2 iterations", "linestyle": "-.", "marker": "x"},
}
_LOSS_STYLES = _CAPPED_LOSS_STYLES | {"eval_loss": {"label": "solved", "linestyle": "-", "marker": "o"}}
_SOLVER_METRICS = ("solver_iterations", "solver_converged", "solver_distance")
_PLOTTED_METRICS = (
    "loss",
    "step_accuracy",
    *_LOSS_STYLES,
    *_SOLVER_METRICS,
    *(f"eval_{name}" for name in _SOLVER_METRICS),
)


class _Curve(NamedTuple):
    """Holds one metric over a run.

    Args:
        steps: The training steps.
        values: The metric's value at each of them.
    """

    steps: np.ndarray
    values: np.ndarray


# These are the curves of one run, by the names of their metrics.
_Curves = dict[str, _Curve]


def plot_run(run: Path, path: Path) -> None:
    """Plots a run's loss, and those of its iterations, its converged share and its capped losses that it logged.

    Args:
        run: The run's folder.
        path: The file to save the plot in.
    """
    curves = _read_curves(run / _METRICS_FILE)
    names = [name for name in _OVERVIEW_TITLES if name in curves]
    has_capped_losses = any(name in curves for name in _CAPPED_LOSS_STYLES)
    num_panels = len(names) + 1 if has_capped_losses else len(names)
    with figure(path, columns=max(1, num_panels), size=(3.6, 2.8)) as axes:
        for axis, name in zip(axes, names, strict=False):
            _draw_overview_panel(axis, curves, name)
        if "loss" in curves:
            _fit_axis_to_loss(axes[0], curves["loss"])
        if has_capped_losses:
            _draw_validation_losses(axes[-1], curves, ORANGE)
            axes[-1].legend(fontsize=8)


def plot_training(run: str | Path | Sequence[str | Path], path: str | Path) -> None:
    """Plots how much one or several language models need their solver, over their training.

    The four panels show the validation loss at 0, 1 and 2 iterations and solved, by how much the first three exceed the
    last, the solver's iterations, and the distance from the backbone's output c to its fixed point y*.

    Args:
        run: The folder of a run, or its metrics.jsonl, or a list of those. Each run gets a colour. A baseline may be
            among them, and has only its validation loss.
        path: The file to save the plot in.

    Raises:
        ValueError: If no run is of an Attractor language model, or if one has logged nothing to draw.
    """
    runs = [Path(run)] if isinstance(run, str | os.PathLike) else [Path(each) for each in run]
    curves_by_label = _read_runs(runs)
    with figure(path, columns=2, rows=2) as (loss_axis, excess_axis, iterations_axis, distance_axis):
        for index, curves in enumerate(curves_by_label.values()):
            color = f"C{index}"
            _draw_validation_losses(loss_axis, curves, color)
            _draw_excess_losses(excess_axis, curves, color)
            _draw_solver_metric(iterations_axis, curves, "solver_iterations", color)
            _draw_solver_metric(distance_axis, curves, "solver_distance", color)
        iterations_axis.set(title="Mean iterations (faint: in training steps)", ylim=(0, None))
        distance_axis.set(title="Distance from proposal to equilibrium", ylabel="‖y* − c‖ / ‖y*‖", ylim=(0, None))
        _add_legends(loss_axis, list(curves_by_label))


def _read_runs(runs: list[Path]) -> dict[str, _Curves]:
    """Returns the curves of each run by its label, which is its path within the folder that holds all the runs."""
    if not runs:
        raise ValueError("There is no run to draw. Give at least one.")
    paths = [Path(os.path.abspath(run)) for run in runs]
    folders = [path.parent if path.name == _METRICS_FILE else path for path in paths]
    common_folder = os.path.commonpath([folder.parent for folder in folders])

    curves_by_label = {}
    for run, folder in zip(runs, folders, strict=True):
        metrics_file = run / _METRICS_FILE if run.is_dir() else run
        curves = _read_curves(metrics_file)
        if "eval_loss" not in curves and "solver_distance" not in curves:
            raise ValueError(
                f"{metrics_file} has no steps with solver statistics or a validation loss. "
                "Give a run of a language model."
            )
        curves_by_label[str(folder.relative_to(common_folder))] = curves
    if not any("solver_distance" in curves for curves in curves_by_label.values()):
        raise ValueError(
            f"There are no steps with solver statistics in {', '.join(map(str, runs))}. "
            "Give a run of an Attractor language model."
        )
    return curves_by_label


def _read_curves(metrics_file: Path) -> _Curves:
    """Returns the curve of each plotted metric that the run logged at least once."""
    points_by_name: dict[str, list[tuple[int, float]]] = {name: [] for name in _PLOTTED_METRICS}
    for _, row in json_lines(metrics_file):
        for name, points in points_by_name.items():
            if row.get(name) is not None and "step" in row:
                points.append((row["step"], row[name]))
    return {name: _smoothed(points) for name, points in points_by_name.items() if points}


def _smoothed(points: list[tuple[int, float]]) -> _Curve:
    """Averages runs of neighbouring (step, value) points, so that at most `_MAX_CURVE_POINTS` are left."""
    groups = np.array_split(points, min(len(points), _MAX_CURVE_POINTS))
    steps, values = np.stack([group.mean(0) for group in groups]).T
    return _Curve(steps, values)


def _draw_line(axis: Any, curve: _Curve, **style: Any) -> None:
    """Draws a metric of the training steps. `style` goes to matplotlib's `plot`."""
    marker = "." if len(curve.steps) < _MIN_POINTS_OF_PLAIN_LINE else ""
    axis.plot(curve.steps, curve.values, marker=marker, **style)


def _draw_overview_panel(axis: Any, curves: _Curves, name: str) -> None:
    """Draws one metric as a line for the training steps and as dots for the validations, on a y axis from 0."""
    training = curves[name]
    validation = curves.get(f"eval_{name}")
    title = _OVERVIEW_TITLES[name]
    highest = training.values.max()
    # Steps of a fixed number of iterations never count as converged, which says nothing about the model.
    if highest > 0 or validation is None:
        _draw_line(axis, training, color=BLUE)
    if validation is not None:
        axis.plot(validation.steps, validation.values, "o", color=ORANGE, markersize=4)
        title += " (dots: validation)"
        highest = max(highest, validation.values.max())
    top = 1.1 * highest if highest != 0 else 1
    axis.set(xlabel="training step", title=title, ylim=(0, top))


def _fit_axis_to_loss(axis: Any, loss: _Curve) -> None:
    """Fits the y axis to the losses in the panel, and makes it logarithmic if the training loss blew up."""
    axis.autoscale(axis="y")
    first_loss = loss.values[0]
    if first_loss > 0 and loss.values.max() > _DIVERGED_LOSS_RATIO * first_loss:
        use_log_scale(axis)


def _draw_validation_losses(axis: Any, curves: _Curves, color: str) -> None:
    """Draws a run's solved validation loss, and its capped losses if it has them."""
    for name, style in _LOSS_STYLES.items():
        if name in curves:
            axis.plot(curves[name].steps, curves[name].values, color=color, markersize=4, **style)
    axis.set(xlabel="training step", title="Validation loss by iterations")


def _draw_excess_losses(axis: Any, curves: _Curves, color: str) -> None:
    """Draws by how much each of a run's capped losses exceeds its solved loss."""
    for name, style in _CAPPED_LOSS_STYLES.items():
        if name not in curves or "eval_loss" not in curves:
            continue
        capped = curves[name]
        solved = curves["eval_loss"]
        # A validation may lack either loss, since one that is not finite is logged as null.
        solved_values = np.interp(capped.steps, solved.steps, solved.values)
        axis.plot(capped.steps, capped.values - solved_values, color=color, markersize=4, **style)
    axis.set_yscale("symlog", linthresh=_LINEAR_LOSS_RANGE)
    axis.yaxis.get_major_locator().set_params(subs=(1, 2, 5))
    axis.yaxis.set_major_formatter("{x:g}")
    axis.set(xlabel="training step", ylabel="nats", title="Loss above the solved loss")


def _draw_solver_metric(axis: Any, curves: _Curves, name: str, color: str) -> None:
    """Draws a statistic of the solver, as a faint line for the training steps and a marked one for the validations."""
    if name in curves:
        _draw_line(axis, curves[name], color=color, alpha=0.35)
    validation = curves.get(f"eval_{name}")
    if validation is not None:
        axis.plot(validation.steps, validation.values, color=color, marker="o", markersize=4)
    axis.set_xlabel("training step")


def _add_legends(loss_axis: Any, run_labels: list[str]) -> None:
    """Explains the kinds of line in the panel of the losses, and the runs' colours above the whole figure."""
    from matplotlib.lines import Line2D

    styles = [Line2D([], [], color=GREY, markersize=4, **style) for style in _LOSS_STYLES.values()]
    loss_axis.legend(handles=styles, fontsize=9)
    colors = [Line2D([], [], color=f"C{index}", linewidth=4) for index in range(len(run_labels))]
    loss_axis.figure.legend(colors, run_labels, loc="outside upper center", ncols=3)
