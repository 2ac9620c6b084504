"""The language model's named sizes. A saved model has its own values, so these do not travel with it.

The language model's configuration.
"""

from dataclasses import replace
from typing import Any, Self

from .configuration_common import FULL, SLIDING, DecoderConfig, SolverConfig, strict
from .gradients import GradientSettings
from .solver import check_count

# Differences from the defaults, which are the paper's 140M model.
PRESETS: dict[str, dict[str, Any]] = {
    "tiny": {
        "vocab_size": 8192,
        "hidden_size": 96,
        "num_attention_heads": 2,
        "num_backbone_layers": 2,
        "max_position_embeddings": 128,
        "solver_tol": 1e-3,
        "solver_max_iter": 32,
        "solver_min_iter": 1,
        "gate_init": 1.0,
        "gate_max": 2.0,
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


@strict
class AttractorConfig(SolverConfig, DecoderConfig):
    """An Attractor language model: a backbone that proposes an output embedding, and an attractor that refines it.

    `DecoderConfig` has the widths, and `SolverConfig` the solver and the gradient. `solver_max_iter=0` decodes the
    proposal.

    Args:
        num_attractor_layers: Layers in the iterated map. 0 gives a plain Transformer.
        solver_block_size: Solves this many tokens at a time, each block within `solver_max_iter` passes of its own.
            None or 0 solves all at once.
        solver_init: Where the solver starts: `"proposal"`, `"zero"` or `"gaussian"`.
        injection: How the proposal enters each pass: `"add"`, `"concat"` or `"none"`.
        gate_init, gate_max: The attractor's branches are scaled by `gate_max · sigmoid(·)`, starting at `gate_init`.
        attractor_output_scale: Scales the initial output projections of the attractor.
        proposal_loss_weight: Weight in the training loss of the proposal's own cross-entropy.
        extra_losses: Names given to `register_loss`, each with its weight in the training loss.
        attractor_block: A name given to `register_block`, for the attractor's layers. None is `AttractorLayer`.
        layer_types: For each layer, the backbone's first: `"full_attention"` or `"sliding_attention"`. By default all
            slide if there is a `sliding_window`.
        no_rope_layers: For each layer, 1 if it has rotary positions and 0 if it has none, as in SmolLM3 and Llama 4.
        q_norm_weight: Gives the normalized queries a learned scale, `q_norm.weight`, as in Qwen3.
        distance_biases: Each head learns a bias for this many distances. All further tokens share the last.
    """

    model_type = "attractor"
    keys_to_ignore_at_inference = ["cache", "adjoint_iterations", "auxiliary_loss", "solver_distance"]
    keys_to_ignore_at_inference += ["solver_iterations", "solver_residual", "solver_converged", "solver_at_floor"]

    num_backbone_layers: int = 7
    num_attractor_layers: int = 1

    solver_block_size: int | None = None
    solver_init: str = "proposal"
    injection: str = "add"
    gate_init: float | int = 0.75
    gate_max: float | int = 0.75
    attractor_output_scale: float | int = 1.0
    proposal_loss_weight: float | int = 0.0
    extra_losses: dict[str, float | int] | None = None
    attractor_block: str | None = None
    layer_types: list[str] | None = None
    no_rope_layers: list[int] | None = None
    q_norm_weight: bool = False
    distance_biases: int = 0

    def __post_init__(self, **kwargs: Any) -> None:
        if "n_embd" in kwargs:
            raise ValueError(
                "This checkpoint is in the format of the paper's authors. "
                "Run `attractor convert SOURCE DIR` on it, then load DIR."
            )
        super().__post_init__(**kwargs)
        self.auto_map = {
            "AutoConfig": "configuration_attractor.AttractorConfig",
            "AutoModel": "modeling_attractor_lm.AttractorModel",
            "AutoModelForCausalLM": "modeling_attractor_lm.AttractorForCausalLM",
            "AutoModelForSequenceClassification": "modeling_attractor_lm.AttractorForSequenceClassification",
            "AutoModelForTokenClassification": "modeling_attractor_lm.AttractorForTokenClassification",
        }

    @classmethod
    def from_preset(cls, name: str, **overrides: Any) -> Self:
        """`"tiny"`, or one of the paper's sizes: `"60m"`, `"140m"`, `"370m"`, `"770m"`."""
        return cls._from_presets(PRESETS, name, overrides)

    @property
    def num_hidden_layers(self) -> int:
        """One cache slot for each layer, however often the attractor's are applied."""
        return self.num_backbone_layers + self.num_attractor_layers

    def type_of_layers(self) -> list[str]:
        return self.layer_types or super().type_of_layers()

    def uses_rope(self, layer_idx: int) -> bool:
        return not self.no_rope_layers or bool(self.no_rope_layers[layer_idx])

    def block_size(self, solver_block_size: int | None = None) -> int:
        """This configuration's, or one call's. 0 is no blocks."""
        size = self.solver_block_size if solver_block_size is None else solver_block_size
        check_count("solver_block_size", 0 if size is None else size, 0)
        return size or 0

    def gradient_settings(self) -> GradientSettings:
        # Without injection, the start is the input's only way in.
        return replace(super().gradient_settings(), credit_start=self.injection == "none")

    def check(self) -> None:
        super().check()
        self.block_size()
        self._check_positive("gate_init")
        self._check_not_negative("num_backbone_layers", "num_attractor_layers", "attractor_output_scale")
        self._check_not_negative("proposal_loss_weight", "distance_biases")
        self._check_choice("injection", ("add", "concat", "none"))
        self._check_choice("solver_init", ("proposal", "zero", "gaussian"))
        if self.num_hidden_layers == 0 and self.get_text_config() is self:
            raise ValueError("The model has no layers. Raise num_backbone_layers or num_attractor_layers.")
        if self.gate_init > self.gate_max:
            raise ValueError(f"gate_init ({self.gate_init}) must not exceed gate_max ({self.gate_max}).")
        if self.injection == "none" and self.solver_init != "proposal":
            raise ValueError("With injection='none' the input reaches the attractor only by solver_init='proposal'.")
        needs_layers = self.attractor_block or (self.extra_losses and self.get_text_config() is self)
        if needs_layers and not self.num_attractor_layers:
            raise ValueError("attractor_block and extra_losses need an attractor. Raise num_attractor_layers.")
        for name, allowed in (("layer_types", (FULL, SLIDING)), ("no_rope_layers", (0, 1))):
            given = getattr(self, name)
            if given is not None and (len(given) != self.num_hidden_layers or set(given) - set(allowed)):
                raise ValueError(
                    f"{name} needs {allowed[0]} or {allowed[1]} for each of {self.num_backbone_layers} backbone and "
                    f"then {self.num_attractor_layers} attractor layers, but is {given}."
                )
        if self.layer_types and (SLIDING in self.layer_types) != (self.sliding_window is not None):
            raise ValueError(f"Set sliding_window if layer_types has {SLIDING}, and only then.")
