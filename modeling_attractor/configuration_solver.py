"""What the configurations of the language model and the grid model share: the solver and the gradient."""

from collections.abc import Iterable
from typing import Any

from .common_config import SOLVER_PREFIXES, CheckedConfig, strict
from .common_extensions import did_you_mean
from .solver_settings import GradientSettings, SolverChoice, SolverSettings

SOLVER_ARGUMENTS = ("solver", "solver_tol", "solver_max_iter", "solver_min_iter")
LANGUAGE_SOLVER_ARGUMENTS = (*SOLVER_ARGUMENTS, "solver_block_size")


def refuse_misplaced(names: Iterable[str], config: CheckedConfig) -> None:
    """Trainers pass extra arguments that a model has to ignore. A solver setting must not vanish among them."""
    for name in names:
        if name.startswith(SOLVER_PREFIXES) or name in ("gradient", "injection", "sliding_window", "extra_losses"):
            hint = did_you_mean(name, LANGUAGE_SOLVER_ARGUMENTS)
            hint = f" Set it on the config: config.{name}." if hasattr(config, name) else hint
            raise TypeError(f"{name!r} is not an argument of this model.{hint}")


@strict
class SolverConfig(CheckedConfig):
    """The defaults are those of the paper's 140M model.

    Args:
        solver: `"anderson"`, `"picard"` (plain iteration), `"broyden"`, or a name given to `register_solver`.
        solver_tol: A token or puzzle stops when `‖F(y) - y‖ / ‖y‖` is within this. 0 runs `solver_max_iter` passes.
        solver_max_iter: Most applications of the map in one solve.
        solver_min_iter: Fewest applications of the map, unless `solver_max_iter` is lower.
        anderson_window: How many past iterates are mixed.
        anderson_beta: The share of `F(y)`, against `y`, in each of them.
        gradient: `"one_step"`, `"neumann"`, `"phantom"`, `"implicit"`, `"truncated"` or `"unrolled"`.
        adjoint_tol, adjoint_max_iter, adjoint_min_iter: The budget of the `"implicit"` backward solve.
        neumann_clip: Limits `‖Jᵀv‖` to this multiple of `‖v‖` in `"neumann"`.
        phantom_steps, phantom_damping: The steps that `"phantom"` differentiates, and the share of `F(y)` in each.
        truncated_steps: How many of the solve's last passes `"truncated"` differentiates.
        jacobian_penalty: Weight in the training loss of an estimate of `‖J‖²`.
        residual_penalty: Weight in the training loss of `‖F(y) - y‖² / ‖y‖²` in the last pass.
    """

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
    truncated_steps: int = 4
    jacobian_penalty: float | int = 0.0
    residual_penalty: float | int = 0.0

    @classmethod
    def from_dict(cls, config_dict: dict[str, Any], **kwargs: Any) -> Any:
        """Overrides come after the first check, which a saved solver that is not registered here would fail."""
        return super().from_dict(config_dict | ({"solver": kwargs["solver"]} if "solver" in kwargs else {}), **kwargs)

    def solver_settings(
        self,
        solver: SolverChoice | None = None,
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
        return GradientSettings(
            self.gradient, adjoint, self.neumann_clip, self.phantom_steps, self.phantom_damping, self.truncated_steps
        )

    def check(self) -> None:
        super().check()
        self._check_not_negative("jacobian_penalty", "residual_penalty")
        self._check_not_negative("adjoint_tol", "adjoint_max_iter", "adjoint_min_iter")
        self.solver_settings()
        self.gradient_settings()
