"""The language model's configuration and its presets."""

import dataclasses
import difflib
from collections.abc import Iterable
from typing import Any, Self

from huggingface_hub.dataclasses import strict
from transformers import PreTrainedConfig

from .gradients import GradientSettings
from .solver import SolverSettings

FORMAT_VERSION = 1
SOLVER_ARGUMENTS = ("solver", "solver_tol", "solver_max_iter", "solver_min_iter")

# Differences from the defaults, which are the paper's 140M model.
PRESETS: dict[str, dict[str, Any]] = {
    "tiny": {
        "vocab_size": 4096,
        "hidden_size": 128,
        "num_attention_heads": 2,
        "num_backbone_layers": 3,
        "max_position_embeddings": 512,
        "solver_tol": 1e-3,
        "solver_max_iter": 32,
        "solver_min_iter": 1,
        "gradient": "one_step",
        "gate_init": 0.5,
        "gate_max": 1.0,
        "attractor_output_scale": 0.1,
    },
    "60m": {"hidden_size": 640, "num_attention_heads": 5},
    "140m": {},
    "370m": {
        "hidden_size": 1280,
        "num_attention_heads": 10,
        "num_backbone_layers": 15,
        "num_attractor_layers": 2,
        "solver_tol": 2e-4,
        "solver_min_iter": 8,
        "adjoint_tol": 2e-4,
        "gate_max": 1.0,
    },
    "770m": {
        "hidden_size": 1280,
        "num_attention_heads": 10,
        "num_backbone_layers": 35,
        "num_attractor_layers": 2,
        "solver_tol": 1.5e-4,
        "solver_max_iter": 32,
        "anderson_beta": 0.96,
        "gradient": "implicit",
        "adjoint_tol": 1.5e-4,
        "adjoint_max_iter": 32,
        "neumann_clip": 2.0,
        "gate_init": 0.73,
        "gate_max": 0.9,
    },
}


def did_you_mean(name: str, known: Iterable[str]) -> str:
    """A sentence to append to an error, or nothing if no name is close."""
    close = difflib.get_close_matches(name, list(known), n=1)
    return f" Did you mean {close[0]!r}?" if close else ""


@strict
class AttractorConfig(PreTrainedConfig):
    """An Attractor language model: a backbone that proposes an output embedding, and an attractor that refines it.

    Args:
        intermediate_size: Width inside the MLPs. Four times `hidden_size` if not given.
        num_attractor_layers: Layers in the iterated map. 0 gives a plain Transformer.
        solver: `"anderson"` or `"picard"` (plain iteration).
        solver_tol: A token stops when `‖F(y) - y‖ / ‖y‖` is within this. 0 runs exactly `solver_max_iter` passes.
        solver_max_iter: Most applications of the map. 0 decodes the proposal.
        solver_min_iter: Fewest applications of the map, unless `solver_max_iter` is lower.
        solver_init: Where the solver starts: `"proposal"`, `"zero"` or `"gaussian"`.
        injection: How the proposal enters each pass: `"add"`, `"concat"` or `"none"`.
        anderson_window: How many past iterates are mixed.
        anderson_beta: The share of `F(y)`, against `y`, in each of them.
        gradient: `"one_step"`, `"neumann"`, `"phantom"`, `"implicit"` or `"unrolled"`.
        adjoint_tol, adjoint_max_iter, adjoint_min_iter: The budget of the `"implicit"` backward solve.
        neumann_clip: Limits `‖Jᵀv‖` to this multiple of `‖v‖` in `"neumann"`.
        phantom_steps, phantom_damping: The steps that `"phantom"` differentiates, and the share of `F(y)` in each.
        jacobian_penalty: Weight in the training loss of an estimate of `‖J‖²`.
        gate_init, gate_max: The attractor's branches are scaled by `gate_max · sigmoid(·)`, starting at `gate_init`.
        attractor_output_scale: Scales the initial output projections of the attractor.
    """

    model_type = "attractor"
    keys_to_ignore_at_inference = [
        "cache",
        "solver_iterations",
        "solver_residual",
        "solver_converged",
        "solver_at_floor",
        "solver_distance",
    ]

    format_version: int = FORMAT_VERSION

    vocab_size: int = 32768
    hidden_size: int = 1024
    intermediate_size: int | None = None
    num_attention_heads: int = 8
    num_backbone_layers: int = 7
    num_attractor_layers: int = 1
    max_position_embeddings: int = 2048
    rms_norm_eps: float = 1e-5
    rope_theta: float | int = 50_000.0
    tie_word_embeddings: bool = True

    solver: str = "anderson"
    solver_tol: float | int = 3e-4
    solver_max_iter: int = 64
    solver_min_iter: int = 6
    solver_init: str = "proposal"
    injection: str = "add"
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

    gate_init: float | int = 0.75
    gate_max: float | int = 0.75
    attractor_output_scale: float | int = 1.0

    use_cache: bool = True
    bos_token_id: int | None = None
    eos_token_id: int | list[int] | None = None
    pad_token_id: int | None = None

    def __post_init__(self, **kwargs: Any) -> None:
        if "n_embd" in kwargs:
            raise ValueError(
                "This checkpoint is in the format of the paper's authors. "
                "Run `attractor convert SOURCE DIR` on it, then load DIR."
            )
        self._refuse_unknown(name for name in kwargs if name.startswith(("solver", "anderson", "adjoint", "phantom")))
        if self.intermediate_size is None:
            self.intermediate_size = 4 * self.hidden_size
        super().__post_init__(**kwargs)
        self.auto_map = {
            "AutoConfig": "configuration_attractor.AttractorConfig",
            "AutoModel": "modeling_attractor_lm.AttractorModel",
            "AutoModelForCausalLM": "modeling_attractor_lm.AttractorForCausalLM",
        }
        # Here rather than in a `validate_*` method, whose errors `strict` turns into a type that is no ValueError.
        self.check()

    @classmethod
    def from_preset(cls, name: str, **overrides: Any) -> Self:
        """`"tiny"`, or one of the paper's sizes: `"60m"`, `"140m"`, `"370m"`, `"770m"`."""
        if name not in PRESETS:
            raise ValueError(f"Unknown preset {name!r}. Choose from {', '.join(PRESETS)}.")
        cls._refuse_unknown(overrides.keys() - {"attn_implementation"})
        return cls(**PRESETS[name] | overrides)

    @classmethod
    def _refuse_unknown(cls, names: Iterable[str]) -> None:
        known = [field.name for field in dataclasses.fields(cls)]
        for name in names:
            if name not in known:
                raise ValueError(f"AttractorConfig has no field {name!r}.{did_you_mean(name, known)}")

    @property
    def num_hidden_layers(self) -> int:
        """One cache slot for each layer, however often the attractor's are applied."""
        return self.num_backbone_layers + self.num_attractor_layers

    @property
    def head_dim(self) -> int:
        return self.hidden_size // self.num_attention_heads

    @property
    def init_std(self) -> float:
        return (2 / (5 * self.hidden_size)) ** 0.5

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
        for name in (
            *("vocab_size", "hidden_size", "intermediate_size", "num_attention_heads", "max_position_embeddings"),
            *("rms_norm_eps", "rope_theta", "gate_init"),
        ):
            if not getattr(self, name) > 0:
                raise ValueError(f"{name} must be above 0, but is {getattr(self, name)!r}.")
        for name in (
            *("num_backbone_layers", "num_attractor_layers", "jacobian_penalty", "attractor_output_scale"),
            *("adjoint_tol", "adjoint_max_iter", "adjoint_min_iter"),
        ):
            if not getattr(self, name) >= 0:
                raise ValueError(f"{name} must be 0 or more, but is {getattr(self, name)!r}.")
        for name, choices in (
            ("injection", ("add", "concat", "none")),
            ("solver_init", ("proposal", "zero", "gaussian")),
        ):
            if getattr(self, name) not in choices:
                raise ValueError(f"Unknown {name} {getattr(self, name)!r}. Choose from {', '.join(choices)}.")
        if self.num_hidden_layers == 0:
            raise ValueError("The model has no layers. Raise num_backbone_layers or num_attractor_layers.")
        if self.hidden_size % (2 * self.num_attention_heads):
            raise ValueError(
                f"hidden_size ({self.hidden_size}) must be a multiple of twice num_attention_heads "
                f"({self.num_attention_heads}), because rotary positions turn a head's channels in pairs."
            )
        if self.gate_init > self.gate_max:
            raise ValueError(f"gate_init ({self.gate_init}) must not exceed gate_max ({self.gate_max}).")
        if self.injection == "none" and self.solver_init != "proposal":
            raise ValueError("With injection='none' the input reaches the attractor only by solver_init='proposal'.")
        self.solver_settings()
        self.gradient_settings()
