"""Counts the solves behind a result, and words the warning for those that did not converge."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

from torch import Tensor
from transformers import PreTrainedConfig, PreTrainedModel

from .perplexity import has_solver


@dataclass
class SolveCount:
    """How many solves there were, one for each token, and how many of them converged."""

    solves: int = 0
    converged: int = 0

    @property
    def converged_share(self) -> float | None:
        """The share that converged, or None if nothing was solved."""
        return self.converged / self.solves if self.solves else None


def _last_token(converged: Tensor, _arguments: tuple[Any, ...]) -> Tensor:
    return converged[:, -1]


@contextmanager
def counting_solves(
    model: PreTrainedModel, select: Callable[[Tensor, tuple[Any, ...]], Tensor] = _last_token
) -> Iterator[SolveCount]:
    """Counts the solves of every call of the model within the block.

    Args:
        model: Any causal language model. The count of one without a solver stays at zero.
        select: Picks the tokens that count, from a call's `solver_converged` and its positional arguments. The
            default picks each row's last token, which is the one that `generate` chooses a new token from.

    Returns:
        A context manager that gives the count.
    """
    count = SolveCount()

    def add_call(_model: PreTrainedModel, arguments: tuple[Any, ...], output: Any) -> None:
        if has_solver(model):
            converged = select(output.solver_converged, arguments)
            count.solves += converged.numel()
            count.converged += int(converged.sum())

    with model.register_forward_hook(add_call):
        yield count


def convergence_warning(config: PreTrainedConfig, converged_share: float | None) -> str | None:
    """Words the warning for a result whose solves did not all converge.

    `solver_tol=0` asks for a fixed number of iterations, and `solver_max_iter=0` for the proposal alone. Neither asks
    for convergence, so neither is warned of.

    Args:
        config: The configuration of the language model or grid model, with the solver settings that were used.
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
    if hasattr(config, "puzzle"):
        return f"{finding}, so those answers are not fixed points. A puzzle stops at --max_calls, or by --stop_when."
    return (
        f"{finding} in {config.solver_max_iter} iteration(s), so this is not the result at the fixed point. "
        "Raise --solver_max_iter, or see why with `attractor eval sweep`."
    )
