"""Measures how the solves behind a result went, and words the warning for those that did not converge.

A *solve* is one run of the solver, which iterates towards a fixed point. A language model makes one for each token.

An evaluation that calls the model itself sums the diagnostics of each output with `solver_totals`. One that leaves the
calls to `generate` or to lm-eval wraps them in `counting_solves`.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor
from transformers import PreTrainedConfig, PreTrainedModel

from .model_properties import has_solver

# The diagnostics that a language model's output has for each token, and that results report as means. A token is
# "at floor" if rounding or quantization stopped it short of the tolerance. Its "distance" is that from the backbone's
# proposal to the fixed point, relative to the fixed point's norm.
SOLVER_STATISTICS = ("solver_iterations", "solver_converged", "solver_at_floor", "solver_distance")


def solver_totals(output: Any, is_counted: Tensor) -> Tensor:
    """Sums the solver's diagnostics over some of a batch's tokens.

    Args:
        output: The output of an Attractor language model.
        is_counted: Marks the tokens that count, and has the shape (batch, length).

    Returns:
        One float32 sum for each name in `SOLVER_STATISTICS`, in that order.
    """
    return torch.stack([(output[name] * is_counted).sum(dtype=torch.float32) for name in SOLVER_STATISTICS])


@dataclass
class SolveCount:
    """Counts the solves of a language model, which makes one for each token.

    Args:
        solves: The number of solves.
        converged: How many of them converged.
    """

    solves: int = 0
    converged: int = 0

    @property
    def converged_share(self) -> float | None:
        """Returns the share of the solves that converged, or None if nothing was solved."""
        return self.converged / self.solves if self.solves else None


def _last_token(converged: Tensor, _arguments: tuple[Any, ...]) -> Tensor:
    """Picks the value of each row's last token. It is the default `select` of `counting_solves`."""
    return converged[:, -1]


@contextmanager
def counting_solves(
    model: PreTrainedModel, select: Callable[[Tensor, tuple[Any, ...]], Tensor] = _last_token
) -> Iterator[SolveCount]:
    """Counts the solves of every call of the model within a `with` block.

    Args:
        model: Any causal language model. For a model without a solver, the count stays at zero.
        select: Picks the tokens that count, from a call's `solver_converged` and its positional arguments. The
            default picks each row's last token, which is the one that `generate` chooses a new token from.

    Returns:
        A context manager that gives the count.
    """
    count = SolveCount()

    def add_call(_model: PreTrainedModel, arguments: tuple[Any, ...], output: Any) -> None:
        """Adds the selected tokens of one forward pass to the count."""
        if has_solver(model):
            converged = select(output.solver_converged, arguments)
            count.solves += converged.numel()
            count.converged += int(converged.sum())

    with model.register_forward_hook(add_call):
        yield count


def convergence_warning(config: PreTrainedConfig, converged_share: float | None) -> str | None:
    """Words the warning for a result whose solves did not all converge.

    `solver_tol=0` asks for a fixed number of iterations, and `solver_max_iter=0` for the backbone's proposal alone.
    Neither asks for convergence, so neither gets a warning. Nor does a model that has no attractor layers to iterate.

    Args:
        config: The configuration of the language model or puzzle model, with the solver settings that were used.
        converged_share: The share of the solves that converged, or None if there were none.

    Returns:
        The warning, or None if there is nothing to warn of.
    """
    if converged_share is None or converged_share == 1:
        return None
    if config.solver_tol == 0 or config.solver_max_iter == 0 or getattr(config, "num_attractor_layers", None) == 0:
        return None
    tolerance = f"a tolerance of {config.solver_tol:g}"
    if converged_share == 0:
        finding = f"No solve converged to {tolerance}"
    else:
        finding = f"{100 * (1 - converged_share):.3g}% of the solves did not converge to {tolerance}"
    is_grid_model = hasattr(config, "puzzle")  # A grid model solves Sudoku or mazes, and has other flags.
    if is_grid_model:
        return f"{finding}, so those answers are not fixed points. A puzzle stops at --max_calls, or by --stop_when."
    return (
        f"{finding} in {config.solver_max_iter} iteration(s), so this is not the result at the fixed point. "
        "Raise --solver_max_iter, or see why with `attractor eval sweep MODEL --data TEXT`."
    )
