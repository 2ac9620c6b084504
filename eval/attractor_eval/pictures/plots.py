"""Pictures of the solver: at one token, over a text, over budgets and over a training run."""

from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np
import torch
from transformers import PreTrainedModel, PreTrainedTokenizerFast

from attractor_data.files.json_files import json_lines

from ..perplexity import require_solver
from ..sampling import encode_prompt
from .figures import BLUE, GREY, ORANGE, figure, log_axis

_MAX_CURVE_POINTS = 200


@torch.no_grad()
def _trace(model: PreTrainedModel, input_ids: torch.Tensor, iterations: int, solver: str | None = None) -> Any:
    require_solver(model)
    options = {"solver": solver, "solver_tol": 0, "solver_max_iter": iterations}
    return model.model(input_ids, use_cache=False, output_solver_trace=True, **options)


def principal_components(points: torch.Tensor) -> tuple[torch.Tensor, torch.Tensor]:
    """(count, 2) coordinates relative to the last point, and the share of the variance that each holds."""
    points = points.cpu().double()
    _, singular, directions = torch.linalg.svd(points - points.mean(0), full_matrices=False)
    return (points - points[-1]) @ directions[:2].T, singular[:2].square() / singular.square().sum()


def plot_trajectory(
    model: PreTrainedModel, tokenizer: PreTrainedTokenizerFast, text: str, path: str | Path, iterations: int = 16
) -> None:
    """The last token's iterates in their first two principal components, whole and close up."""
    input_ids = encode_prompt(model, tokenizer, text)
    points, shares = principal_components(_trace(model, input_ids, iterations).solver_iterates[:, 0, -1])
    with figure(path, columns=2) as axes:
        for axis, first in zip(axes, (0, min(2, iterations - 1)), strict=True):
            x, y = points[first:].T
            axis.plot(x, y, color=GREY, linewidth=1, zorder=1)
            dots = axis.scatter(x, y, c=range(first, iterations + 1), vmin=0, vmax=iterations, cmap="viridis", zorder=2)
            axis.scatter(0, 0, marker="*", s=220, color="none", edgecolor=ORANGE, zorder=3, label="last iterate")
            for index in range(first, min(first + 3, iterations)):
                label = f"{index}" if index else "start"
                axis.annotate(label, points[index].tolist(), xytext=(6, 5), textcoords="offset points")
            axis.set(xlabel=f"component 1 ({shares[0]:.1%})", ylabel=f"component 2 ({shares[1]:.1%})")
            axis.locator_params(nbins=5)
            axis.margins(0.15)
        axes[0].set_title(f"Iterates at the token {tokenizer.decode(input_ids[0, -1])!r}")
        axes[0].legend()
        axes[1].set_title(f"Close up, from iteration {first}")
        axes[1].figure.colorbar(dots, label="iteration")


def plot_residuals(
    model: PreTrainedModel, tokenizer: PreTrainedTokenizerFast, text: str, path: str | Path, iterations: int = 16
) -> None:
    """The median token's residual by iteration, and the range over all tokens, for both solvers."""
    input_ids = encode_prompt(model, tokenizer, text)
    with figure(path, size=(5.6, 3.8)) as (axis,):
        for solver, label, color in (("anderson", "prefix Anderson", BLUE), ("picard", "plain iteration", ORANGE)):
            residuals = _trace(model, input_ids, iterations, solver).solver_iterate_residuals[:, 0].cpu().float()
            passes = range(1, iterations + 1)
            axis.plot(passes, residuals.median(dim=1).values, color=color, marker="o", markersize=3, label=label)
            axis.fill_between(
                passes, residuals.amin(dim=1), residuals.amax(dim=1), color=color, alpha=0.15, linewidth=0
            )
        if model.config.solver_tol:
            axis.axhline(model.config.solver_tol, color=GREY, linestyle="--", linewidth=1, label="tolerance")
        log_axis(axis)
        axis.locator_params(axis="x", integer=True)
        axis.set(xlabel="iteration", ylabel="relative residual", title="Median token, and the range over tokens")
        axis.legend()


def plot_sweep(results: dict[str, Any], path: str | Path) -> None:
    """Perplexity against mean iterations and against time, from what `sweep` returns."""
    converged, cheapest = results["converged"]["perplexity"], results["cheapest"]
    with figure(path, columns=2) as axes:
        for axis, cost, label in zip(
            axes, ("solver_iterations", "seconds"), ("mean iterations", "seconds"), strict=True
        ):
            axis.axhspan(
                converged, 1.01 * converged, color=GREY, alpha=0.2, linewidth=0, label="within 1% of converged"
            )
            for name, color in (("caps", BLUE), ("tolerances", ORANGE)):
                rows = results[name]
                axis.plot(
                    [r[cost] for r in rows],
                    [r["perplexity"] for r in rows],
                    "o-",
                    color=color,
                    markersize=4,
                    label=name,
                )
            for row in results["caps"][:3]:
                cap = row["setting"]["solver_max_iter"]
                axis.annotate(f"cap {cap}", (row[cost], row["perplexity"]), xytext=(6, 6), textcoords="offset points")
            axis.scatter(
                cheapest[cost], cheapest["perplexity"], s=160, color="none", edgecolor="black", label="cheapest"
            )
            axis.set(xlabel=label, ylabel="perplexity")
            axis.margins(y=0.1)
        axes[0].legend()


def _curves(file: Path, names: Iterable[str]) -> dict[str, np.ndarray]:
    """Steps and values, (2, points), of those that the run logged."""
    points: dict[str, list[tuple[int, float]]] = {name: [] for name in names}
    for _, row in json_lines(file):
        for name in points:
            if row.get(name) is not None and "step" in row:
                points[name].append((row["step"], row[name]))
    parts = {name: np.array_split(each, min(len(each), _MAX_CURVE_POINTS)) for name, each in points.items() if each}
    return {name: np.stack([part.mean(0) for part in each]).T for name, each in parts.items()}


def _draw(axis: Any, curve: np.ndarray, title: str) -> None:
    axis.plot(*curve, color=BLUE, marker="." if curve.shape[1] < 10 else "")
    axis.set(xlabel="training step", title=title, ylim=(0, 1.1 * curve[1].max() or 1))


def plot_training(run: str | Path, path: str | Path) -> None:
    """Solver iterations and the distance from proposal to equilibrium, from a run's folder or its metrics.jsonl."""
    file = Path(run, "metrics.jsonl") if Path(run).is_dir() else Path(run)
    titles = {"solver_iterations": "Mean solver iterations", "solver_distance": "Distance from proposal to equilibrium"}
    if len(curves := _curves(file, titles)) < len(titles):
        raise ValueError(f"{file} has no steps with solver statistics. Give a run of an Attractor language model.")
    with figure(path, columns=2) as axes:
        for axis, name in zip(axes, titles, strict=True):
            _draw(axis, curves[name], titles[name])
        axes[1].set_ylabel("‖y* − c‖ / ‖y*‖")


def plot_run(run: Path, path: Path) -> None:
    """The loss, and the passes and the converged share where the run has them."""
    titles = {"loss": "Loss", "solver_iterations": "Mean passes", "solver_converged": "Converged share"}
    curves = _curves(run / "metrics.jsonl", [*titles, "eval_loss"])
    held_out = curves.pop("eval_loss", None)
    with figure(path, columns=max(1, len(curves)), size=(3.6, 2.8)) as axes:
        for axis, name in zip(axes, curves, strict=False):
            _draw(axis, curves[name], titles[name])
        if "loss" in curves:
            if held_out is not None:
                axes[0].plot(*held_out, "o", color=ORANGE, markersize=4)
                axes[0].set_title("Loss (dots: held out)")
            axes[0].autoscale(axis="y")
            if curves["loss"][1].max() > 100 * curves["loss"][1][0] > 0:
                log_axis(axes[0])
