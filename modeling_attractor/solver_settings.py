"""A solve's budget and its gradient, as checked values."""

from collections.abc import Callable
from dataclasses import dataclass, field
from numbers import Integral, Real

from torch import Tensor

from .solver_rules import SOLVERS, Solver

GRADIENTS = ("one_step", "neumann", "phantom", "implicit", "truncated", "unrolled")

Rule = Callable[[Tensor, Tensor, Tensor], Tensor]
SolverChoice = str | Rule | type[Solver]


def check_count(name: str, count: int, least: int) -> None:
    if isinstance(count, bool) or not isinstance(count, Integral) or count < least:
        raise ValueError(f"{name} must be a whole number, {least} or more, but is {count!r}.")


@dataclass(frozen=True)
class SolverSettings:
    """`max_iter` counts applications of the map and wins over `min_iter`; `tol=0` runs exactly `max_iter`."""

    method: SolverChoice = "anderson"
    tol: float = 3e-4
    max_iter: int = 64
    min_iter: int = 0
    window: int = 5
    beta: float = 1.0
    prefix: str = field(default="solver_", compare=False)  # of the names that the user gave these by

    def __post_init__(self) -> None:
        self.new_rule(None)
        check_count(f"{self.prefix}max_iter", self.max_iter, 0)
        check_count(f"{self.prefix}min_iter", self.min_iter, 0)
        check_count("anderson_window", self.window, 1)
        if not isinstance(self.tol, Real) or not 0 <= self.tol < float("inf"):
            raise ValueError(f"{self.prefix}tol must be a finite number, 0 or more, but is {self.tol!r}.")
        if not 0 < self.beta <= 1:
            raise ValueError(f"anderson_beta must be above 0 and at most 1, but is {self.beta!r}.")

    def new_rule(self, starts: Tensor | None) -> Rule:
        rule = SOLVERS[self.method] if isinstance(self.method, str) else self.method
        if isinstance(rule, type) and issubclass(rule, Solver):
            return rule(self.window, self.beta, starts)
        if isinstance(rule, type | Solver) or not callable(rule):
            raise ValueError(f"A solver is a name, a function or a subclass of Solver itself, and not {rule!r}.")
        return rule


@dataclass(frozen=True)
class GradientSettings:
    mode: str = "neumann"
    adjoint: SolverSettings = field(default_factory=SolverSettings)  # implicit
    clip: float | None = None  # neumann: ‖Jᵀv‖ ≤ clip · ‖v‖ in each row
    phantom_steps: int = 3
    phantom_damping: float = 0.5
    truncated_steps: int = 4
    credit_start: bool = False  # truncated: the passes that are not differentiated, even all, count as the identity
    # implicit: takes the product with Jᵀ and v, and returns u, its iterations and which rows converged.
    # Without one, the adjoint is iterated as `adjoint` says.
    adjoint_solver: Callable[..., tuple[Tensor, int, Tensor]] | None = None

    def __post_init__(self) -> None:
        if self.mode not in GRADIENTS:
            raise ValueError(f"Unknown gradient {self.mode!r}. Choose from {', '.join(GRADIENTS)}.")
        if self.clip is not None and not self.clip > 0:
            raise ValueError(f"neumann_clip must be above 0, or None for no clip, but is {self.clip!r}.")
        check_count("phantom_steps", self.phantom_steps, 1)
        check_count("truncated_steps", self.truncated_steps, 0 if self.credit_start else 1)
        if not 0 < self.phantom_damping <= 1:
            raise ValueError(f"phantom_damping must be above 0 and at most 1, but is {self.phantom_damping!r}.")
