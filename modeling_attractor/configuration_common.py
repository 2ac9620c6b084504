"""A configuration that has a format version and presets, and refuses impossible values by name.

The fields that the language model shares with its baselines.

What the configurations of the language model and the grid model share: the solver and the gradient.
"""

import dataclasses
from collections.abc import Iterable, Sequence
from typing import Any, Self

import transformers
from packaging.version import Version

from .extensions import did_you_mean
from .gradients import GradientSettings
from .solver import SolverChoice, SolverSettings

# Loading a saved model runs this first, so that an old transformers gets this message and no obscure one.
_OLDEST_TRANSFORMERS = "5.27"
if Version(transformers.__version__).release < Version(_OLDEST_TRANSFORMERS).release:
    raise ImportError(
        f"Attractor models need transformers {_OLDEST_TRANSFORMERS} or later, and this is {transformers.__version__}. "
        f'Run: pip install --upgrade "transformers>={_OLDEST_TRANSFORMERS}"'
    )

from huggingface_hub.dataclasses import strict  # noqa: E402
from transformers import PreTrainedConfig  # noqa: E402

FORMAT_VERSION = 1
# transformers keeps any argument that it does not know. One that starts like this is a mistake, and must not vanish.
SOLVER_PREFIXES = ("solver", "anderson", "adjoint", "phantom", "truncated", "residual_pen")


@strict
class CheckedConfig(PreTrainedConfig):
    format_version: int = FORMAT_VERSION

    def __post_init__(self, **kwargs: Any) -> None:
        self._refuse_unknown(name for name in kwargs if name.startswith(SOLVER_PREFIXES))
        super().__post_init__(**kwargs)
        # Here rather than in a `validate_*` method, whose errors `strict` turns into a type that is no ValueError.
        self.check()

    @classmethod
    def _from_presets(cls, presets: dict[str, dict[str, Any]], name: str, overrides: dict[str, Any]) -> Self:
        if name not in presets:
            raise ValueError(f"Unknown preset {name!r}. Choose from {', '.join(presets)}.")
        cls._refuse_unknown(overrides.keys() - {"attn_implementation", "num_labels"})
        return cls(**presets[name] | overrides)

    @classmethod
    def _refuse_unknown(cls, names: Iterable[str]) -> None:
        known = [field.name for field in dataclasses.fields(cls)]
        for name in names:
            if name not in known:
                raise ValueError(f"{cls.__name__} has no field {name!r}.{did_you_mean(name, known)}")

    def check(self) -> None:
        """Raises a ValueError that names the first impossible value."""
        if self.format_version > FORMAT_VERSION:
            raise ValueError(
                f"This model is saved in format {self.format_version}, and this code reads up to {FORMAT_VERSION}. "
                "Upgrade modeling-attractor."
            )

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


FULL, SLIDING = "full_attention", "sliding_attention"


@strict
class DecoderConfig(CheckedConfig):
    """`intermediate_size`, the width inside the MLPs, is four times `hidden_size` if it is not given.

    With a `sliding_window`, a token attends to that many tokens, itself included.
    """

    vocab_size: int = 32768
    hidden_size: int = 1024
    intermediate_size: int | None = None
    num_attention_heads: int = 8
    max_position_embeddings: int = 2048
    sliding_window: int | None = None
    rms_norm_eps: float = 1e-5
    rope_theta: float | int = 50_000.0
    tie_word_embeddings: bool = True

    use_cache: bool = True
    bos_token_id: int | None = None
    eos_token_id: int | list[int] | None = None
    pad_token_id: int | None = None

    def __post_init__(self, **kwargs: Any) -> None:
        if self.intermediate_size is None:
            self.intermediate_size = 4 * self.hidden_size
        super().__post_init__(**kwargs)

    def type_of_layers(self) -> list[str]:
        """For each slot of the cache."""
        return [FULL if self.sliding_window is None else SLIDING] * self.num_hidden_layers

    def uses_rope(self, layer_idx: int) -> bool:
        return True

    @property
    def head_dim(self) -> int:
        return self.hidden_size // self.num_attention_heads

    @property
    def init_std(self) -> float:
        return (2 / (5 * self.hidden_size)) ** 0.5

    def check(self) -> None:
        super().check()
        self._check_positive("vocab_size", "hidden_size", "intermediate_size", "num_attention_heads")
        self._check_positive("max_position_embeddings", "rms_norm_eps", "rope_theta")
        self._check_heads()
        if self.sliding_window is not None and self.sliding_window < 2:
            raise ValueError(f"sliding_window must be 2 or more, or None for no window, but is {self.sliding_window}.")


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
