"""Plots a training run from its metrics.jsonl.

`plot_run` draws the overview that a run saves beside its model. `plot_training` shows how the solver's work changes as
a language model trains.

A run's metrics.jsonl has one JSON object for each logged step. The *solver* is the part of an Attractor model that
iterates towards a fixed point, and the *converged share* is the share of its solves that reached one.
"""

from collections.abc import Iterable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from attractor_data.files.json_files import json_lines

from .figures import BLUE, ORANGE, figure, use_log_scale

_METRICS_FILE = "metrics.jsonl"
# A longer curve is smoothed to this many points, by averaging neighbouring steps.
_MAX_CURVE_POINTS = 200
# A curve with fewer points than this marks each of them.
_MIN_POINTS_OF_PLAIN_LINE = 10
# A loss that rises to more than this multiple of its first value gets a logarithmic axis.
_DIVERGED_LOSS_RATIO = 100


class _Curve(NamedTuple):
    """Holds one metric over a run.

    Args:
        steps: The training steps.
        values: The metric's value at each of them.
    """

    steps: np.ndarray
    values: np.ndarray


def plot_run(run: Path, path: Path) -> None:
    """Plots a run's training and validation loss, and its iterations and converged share if it logged them.

    Args:
        run: The run's folder.
        path: The file to save the plot in.
    """
    titles = {"loss": "Loss", "solver_iterations": "Mean iterations", "solver_converged": "Converged share"}
    curves = _read_curves(run / _METRICS_FILE, [*titles, "eval_loss"])
    validation_loss = curves.pop("eval_loss", None)
    with figure(path, columns=max(1, len(curves)), size=(3.6, 2.8)) as axes:
        for axis, name in zip(axes, curves, strict=False):
            _draw_curve(axis, curves[name], titles[name])
        if "loss" in curves:
            _finish_loss_panel(axes[0], curves["loss"], validation_loss)


def plot_training(run: str | Path, path: str | Path) -> None:
    """Plots a run's solver iterations, and the distance from the backbone's proposal c to the equilibrium y*.

    The proposal is the backbone's output, and the equilibrium is the fixed point that the solver finds for it.

    Args:
        run: The folder of a run of an Attractor language model, or its metrics.jsonl.
        path: The file to save the plot in.

    Raises:
        ValueError: If the run did not log those two metrics.
    """
    metrics_file = Path(run, _METRICS_FILE) if Path(run).is_dir() else Path(run)
    names = ("solver_iterations", "solver_distance")
    curves = _read_curves(metrics_file, names)
    if len(curves) < len(names):
        raise ValueError(
            f"{metrics_file} has no steps with solver statistics. Give a run of an Attractor language model."
        )
    with figure(path, columns=2) as (iterations_axis, distance_axis):
        _draw_curve(iterations_axis, curves["solver_iterations"], "Mean solver iterations")
        _draw_curve(distance_axis, curves["solver_distance"], "Distance from proposal to equilibrium")
        distance_axis.set_ylabel("‖y* − c‖ / ‖y*‖")


def _read_curves(metrics_file: Path, names: Iterable[str]) -> dict[str, _Curve]:
    """Returns the curve of each named metric that the run logged at least once, in the order of `names`."""
    points_by_name: dict[str, list[tuple[int, float]]] = {name: [] for name in names}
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


def _draw_curve(axis: Any, curve: _Curve, title: str) -> None:
    """Draws one curve, on a y axis that starts at 0."""
    marker = "." if len(curve.steps) < _MIN_POINTS_OF_PLAIN_LINE else ""
    axis.plot(curve.steps, curve.values, color=BLUE, marker=marker)
    highest = curve.values.max()
    top = 1.1 * highest if highest != 0 else 1
    axis.set(xlabel="training step", title=title, ylim=(0, top))


def _finish_loss_panel(axis: Any, loss: _Curve, validation_loss: _Curve | None) -> None:
    """Adds the validation loss to the training loss's panel, and fits the y axis to both."""
    if validation_loss is not None:
        axis.plot(validation_loss.steps, validation_loss.values, "o", color=ORANGE, markersize=4)
        axis.set_title("Loss (dots: validation)")
    axis.autoscale(axis="y")
    first_loss = loss.values[0]
    if first_loss > 0 and loss.values.max() > _DIVERGED_LOSS_RATIO * first_loss:
        use_log_scale(axis)
