"""What the configurations of the language model and the grid model share: the solver and the gradient."""

import dataclasses
import difflib
from collections.abc import Iterable, Sequence
from typing import Any, Self

from huggingface_hub.dataclasses import strict
from transformers import PreTrainedConfig

from .gradients import GradientSettings
from .solver import SolverSettings

FORMAT_VERSION = 1
SOLVER_ARGUMENTS = ("solver", "solver_tol", "solver_max_iter", "solver_min_iter")


def did_you_mean(name: str, known: Iterable[str]) -> str:
    """A sentence to append to an error, or nothing if no name is close."""
    close = difflib.get_close_matches(name, list(known), n=1)
    return f" Did you mean {close[0]!r}?" if close else ""


@strict
class SolverConfig(PreTrainedConfig):
    """The defaults are those of the paper's 140M model.

    Args:
        solver: `"anderson"` or `"picard"` (plain iteration).
        solver_tol: A token or puzzle stops when `‖F(y) - y‖ / ‖y‖` is within this. 0 runs `solver_max_iter` passes.
        solver_max_iter: Most applications of the map in one solve.
        solver_min_iter: Fewest applications of the map, unless `solver_max_iter` is lower.
        anderson_window: How many past iterates are mixed.
        anderson_beta: The share of `F(y)`, against `y`, in each of them.
        gradient: `"one_step"`, `"neumann"`, `"phantom"`, `"implicit"` or `"unrolled"`.
        adjoint_tol, adjoint_max_iter, adjoint_min_iter: The budget of the `"implicit"` backward solve.
        neumann_clip: Limits `‖Jᵀv‖` to this multiple of `‖v‖` in `"neumann"`.
        phantom_steps, phantom_damping: The steps that `"phantom"` differentiates, and the share of `F(y)` in each.
        jacobian_penalty: Weight in the training loss of an estimate of `‖J‖²`.
    """

    format_version: int = FORMAT_VERSION

    solver: str = "anderson"
    solver_tol: float | int = 3e-4
    solver_max_iter: int = 64
    solver_min_iter: int = 6
    anderson_window: int = 5
    anderson_beta: float | int = 1.0

    gradient: str = "neumann"
    adjoint_tol: float | int = 3e-4
    adjoint_max_iter: int = 64
    adjoint_min_iter: int = 6
    neumann_clip: float | int | None = None
    phantom_steps: int = 3
    phantom_damping: float | int = 0.5
    jacobian_penalty: float | int = 0.0

    def __post_init__(self, **kwargs: Any) -> None:
        self._refuse_unknown(name for name in kwargs if name.startswith(("solver", "anderson", "adjoint", "phantom")))
        super().__post_init__(**kwargs)
        # Here rather than in a `validate_*` method, whose errors `strict` turns into a type that is no ValueError.
        self.check()

    @classmethod
    def _from_presets(cls, presets: dict[str, dict[str, Any]], name: str, overrides: dict[str, Any]) -> Self:
        if name not in presets:
            raise ValueError(f"Unknown preset {name!r}. Choose from {', '.join(presets)}.")
        cls._refuse_unknown(overrides.keys() - {"attn_implementation"})
        return cls(**presets[name] | overrides)

    @classmethod
    def _refuse_unknown(cls, names: Iterable[str]) -> None:
        known = [field.name for field in dataclasses.fields(cls)]
        for name in names:
            if name not in known:
                raise ValueError(f"{cls.__name__} has no field {name!r}.{did_you_mean(name, known)}")

    def solver_settings(
        self,
        solver: str | None = None,
        solver_tol: float | None = None,
        solver_max_iter: int | None = None,
        solver_min_iter: int | None = None,
    ) -> SolverSettings:
        """This configuration's solver, with one call's overrides."""
        return SolverSettings(
            method=self.solver if solver is None else solver,
            tol=self.solver_tol if solver_tol is None else solver_tol,
            max_iter=self.solver_max_iter if solver_max_iter is None else solver_max_iter,
            min_iter=self.solver_min_iter if solver_min_iter is None else solver_min_iter,
            window=self.anderson_window,
            beta=self.anderson_beta,
        )

    def gradient_settings(self) -> GradientSettings:
        adjoint = self.solver_settings("anderson", self.adjoint_tol, self.adjoint_max_iter, self.adjoint_min_iter)
        return GradientSettings(self.gradient, adjoint, self.neumann_clip, self.phantom_steps, self.phantom_damping)

    def check(self) -> None:
        """Raises a ValueError that names the first impossible value."""
        if self.format_version > FORMAT_VERSION:
            raise ValueError(
                f"This model is saved in format {self.format_version}, and this code reads up to {FORMAT_VERSION}. "
                "Upgrade modeling-attractor."
            )
        self._check_not_negative("jacobian_penalty", "adjoint_tol", "adjoint_max_iter", "adjoint_min_iter")
        self.solver_settings()
        self.gradient_settings()

    def _check_positive(self, *names: str) -> None:
        for name in names:
            if not getattr(self, name) > 0:
                raise ValueError(f"{name} must be above 0, but is {getattr(self, name)!r}.")

    def _check_not_negative(self, *names: str) -> None:
        for name in names:
            if not getattr(self, name) >= 0:
                raise ValueError(f"{name} must be 0 or more, but is {getattr(self, name)!r}.")

    def _check_choice(self, name: str, choices: Sequence[str]) -> None:
        if getattr(self, name) not in choices:
            raise ValueError(f"Unknown {name} {getattr(self, name)!r}. Choose from {', '.join(choices)}.")

    def _check_heads(self) -> None:
        if self.hidden_size % (2 * self.num_attention_heads):
            raise ValueError(
                f"hidden_size ({self.hidden_size}) must be a multiple of twice num_attention_heads "
                f"({self.num_attention_heads}), because rotary positions turn a head's channels in pairs."
            )
