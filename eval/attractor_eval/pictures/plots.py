"""Plots a language model's solver: its path at one token, its residuals over a text, and a sweep of its budgets.

The solver applies a map F to each token's state y until y stops changing. The *iterates* are the values of y along the
way, and a *residual* is the relative change that F makes to one. A *sweep* scores a text at several tolerances, and at
several *caps*, which are limits on the iterations.
"""

from pathlib import Path
from typing import Any

import torch
from torch import Tensor
from transformers import PreTrainedModel, PreTrainedTokenizerFast

from ..model_properties import require_solver
from ..prompts import encode_prompt
from ..sweep import CLOSE_ENOUGH
from .figures import BLUE, GREY, ORANGE, figure, use_log_scale

# The close-up of a trajectory leaves out this many iterations, whose long moves would hide the later ones.
_CLOSE_UP_START = 2
# A panel labels this many of its first points. The later ones lie too close together.
_NUM_LABELLED_POINTS = 3


@torch.no_grad()
def _trace(model: PreTrainedModel, input_ids: Tensor, iterations: int, solver: str | None = None) -> Any:
    """Runs exactly `iterations` iterations, and returns an output that has every iterate and its residual.

    `solver_iterates` has the shape (iterations + 1, batch, length, width), and begins with the start.
    `solver_iterate_residuals` has the shape (iterations, batch, length). `solver` names a method to use in place of the
    model's own.
    """
    require_solver(model)
    return model.model(
        input_ids, use_cache=False, output_solver_trace=True, solver=solver, solver_tol=0, solver_max_iter=iterations
    )


def principal_components(points: Tensor) -> tuple[Tensor, Tensor]:
    """Projects points onto the plane in which they vary most.

    Args:
        points: The points, of shape (count, width).

    Returns:
        Their coordinates relative to the last point, of shape (count, 2), and the share of the variance along each of
        the two directions.
    """
    points = points.cpu().double()
    _, singular_values, directions = torch.linalg.svd(points - points.mean(0), full_matrices=False)
    coordinates = (points - points[-1]) @ directions[:2].T
    variances = singular_values.square()
    return coordinates, variances[:2] / variances.sum()


def plot_trajectory(
    model: PreTrainedModel, tokenizer: PreTrainedTokenizerFast, text: str, path: str | Path, iterations: int = 16
) -> None:
    """Plots the iterates of a text's last token in their first two principal components, whole and close up.

    Args:
        model: An Attractor language model.
        tokenizer: Its tokenizer.
        text: The text.
        path: The file to save the plot in.
        iterations: The number of iterations to run.

    Raises:
        ValueError: If the model has no solver, or the text is empty.
    """
    input_ids = encode_prompt(model, tokenizer, text)
    iterates = _trace(model, input_ids, iterations).solver_iterates[:, 0, -1]
    points, variance_shares = principal_components(iterates)
    close_up_start = min(_CLOSE_UP_START, iterations - 1)
    with figure(path, columns=2) as (overview, close_up):
        _draw_trajectory(overview, points, variance_shares, 0, iterations)
        overview.set_title(f"Iterates at the token {tokenizer.decode(input_ids[0, -1])!r}")
        overview.legend()
        dots = _draw_trajectory(close_up, points, variance_shares, close_up_start, iterations)
        close_up.set_title(f"Close up, from iteration {close_up_start}")
        close_up.figure.colorbar(dots, label="iteration")


def _draw_trajectory(axis: Any, points: Tensor, variance_shares: Tensor, first: int, last: int) -> Any:
    """Draws the iterates from `first` to `last`, and returns their dots, from which a colour bar can be made.

    `points` and `variance_shares` come from `principal_components`, so the last iterate lies at the origin.
    """
    x, y = points[first:].T
    axis.plot(x, y, color=GREY, linewidth=1, zorder=1)
    dots = axis.scatter(x, y, c=range(first, last + 1), vmin=0, vmax=last, cmap="viridis", zorder=2)
    axis.scatter(0, 0, marker="*", s=220, color="none", edgecolor=ORANGE, zorder=3, label="last iterate")
    for iteration in range(first, min(first + _NUM_LABELLED_POINTS, last)):
        label = str(iteration) if iteration else "start"
        axis.annotate(label, points[iteration].tolist(), xytext=(6, 5), textcoords="offset points")
    axis.set(xlabel=f"component 1 ({variance_shares[0]:.1%})", ylabel=f"component 2 ({variance_shares[1]:.1%})")
    axis.locator_params(nbins=5)
    axis.margins(0.15)
    return dots


def plot_residuals(
    model: PreTrainedModel, tokenizer: PreTrainedTokenizerFast, text: str, path: str | Path, iterations: int = 16
) -> None:
    """Plots the residual by iteration, for Anderson's method and for plain iteration.

    Anderson's method mixes the last few iterates, whereas plain iteration just sets y to F(y).
    The legend says "prefix Anderson", because each token's mix depends only on the tokens up to it.

    A line shows the median over the text's tokens, and a band shows their range.

    Args:
        model: An Attractor language model.
        tokenizer: Its tokenizer.
        text: The text.
        path: The file to save the plot in.
        iterations: The number of iterations to run.

    Raises:
        ValueError: If the model has no solver, or the text is empty.
    """
    input_ids = encode_prompt(model, tokenizer, text)
    x = range(1, iterations + 1)
    with figure(path, size=(5.6, 3.8)) as (axis,):
        for solver, label, color in (("anderson", "prefix Anderson", BLUE), ("picard", "plain iteration", ORANGE)):
            trace = _trace(model, input_ids, iterations, solver)
            residuals = trace.solver_iterate_residuals[:, 0].cpu().float()  # (iterations, tokens)
            axis.plot(x, residuals.median(dim=1).values, color=color, marker="o", markersize=3, label=label)
            axis.fill_between(x, residuals.amin(dim=1), residuals.amax(dim=1), color=color, alpha=0.15, linewidth=0)
        if model.config.solver_tol:
            axis.axhline(model.config.solver_tol, color=GREY, linestyle="--", linewidth=1, label="tolerance")
        use_log_scale(axis)
        axis.locator_params(axis="x", integer=True)
        axis.set(xlabel="iteration", ylabel="relative residual", title="Median token, and the range over tokens")
        axis.legend()


def plot_sweep(results: dict[str, Any], path: str | Path) -> None:
    """Plots the perplexity of each setting of a sweep, against its mean iterations and against its time.

    A grey band covers the perplexities within 1% of a solve to a very small tolerance, which is called "converged". A
    ring marks the "cheapest" setting, which has the fewest iterations of those that are at least that good.

    Args:
        results: What `sweep` returns.
        path: The file to save the plot in.
    """
    with figure(path, columns=2) as (by_iterations, by_time):
        _draw_sweep(by_iterations, results, "solver_iterations", "mean iterations")
        _draw_sweep(by_time, results, "seconds", "seconds")
        by_iterations.legend()


def _draw_sweep(axis: Any, results: dict[str, Any], cost_key: str, cost_label: str) -> None:
    """Draws the perplexity of each row against the cost that it has under `cost_key`.

    A *row* is the result of one setting, and `results` is what `sweep` returns.
    """
    converged = results["converged"]["perplexity"]
    axis.axhspan(
        converged, CLOSE_ENOUGH * converged, color=GREY, alpha=0.2, linewidth=0, label="within 1% of converged"
    )
    for series, color in (("caps", BLUE), ("tolerances", ORANGE)):
        costs = [row[cost_key] for row in results[series]]
        perplexities = [row["perplexity"] for row in results[series]]
        axis.plot(costs, perplexities, "o-", color=color, markersize=4, label=series)
    for row in results["caps"][:_NUM_LABELLED_POINTS]:
        cap = row["setting"]["solver_max_iter"]
        axis.annotate(f"cap {cap}", (row[cost_key], row["perplexity"]), xytext=(6, 6), textcoords="offset points")
    cheapest = results["cheapest"]
    axis.scatter(cheapest[cost_key], cheapest["perplexity"], s=160, color="none", edgecolor="black", label="cheapest")
    axis.set(xlabel=cost_label, ylabel="perplexity")
    axis.margins(y=0.1)
