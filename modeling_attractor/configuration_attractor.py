"""The configuration of the Attractor language model, and its presets.

The *backbone* is an ordinary Transformer, and its output is the *proposal*. The *attractor* is a few layers that a
*solve* applies again and again to a *point*, the current guess, until that stops changing. A layer's *branches* are
its attention and its MLP.

The fields of the solver and of the gradient are inherited from `SolverConfig`, and the sizes from `DecoderConfig`.
`help(AttractorConfig)` lists them all.
"""

from dataclasses import replace
from typing import Any, Self

from .configuration_common import FULL_ATTENTION, SLIDING_ATTENTION, DecoderConfig, SolverConfig, strict
from .gradients import GradientSettings
from .solver import check_count

# Each preset lists how it differs from the defaults, which are the paper's 140M model.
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
    """This configures an Attractor language model, in which a backbone proposes and an attractor refines the output.

    The defaults are the paper's 140M model, and `from_preset` has the other sizes. With `solver_max_iter=0`, the model
    decodes the backbone's proposal as it is.

    Args:
        num_backbone_layers: The number of layers in the backbone, which runs once.
        num_attractor_layers: The number of layers in the attractor, which is iterated. 0 gives a plain Transformer.
        solver_block_size: How many tokens are solved at a time. Each such block may use all of `solver_max_iter`. None
            or 0 solves all tokens at once.
        solver_init: Where the solver starts: at the "proposal", at "zero", or at "gaussian" noise.
        injection: How the proposal enters each iteration. "add" adds it to the point, "concat" joins the two and
            projects them, and with "none" it is only the start.
        gate_init: The factor by which the attractor's branches are scaled at the start of training.
        gate_max: The most that this factor can become. The factor is `gate_max · sigmoid(gate)`.
        attractor_output_scale: A factor on the initial weights of the attractor's output projections.
        proposal_loss_weight: The weight in the training loss of the cross-entropy of the proposal itself.
        extra_losses: The weight in the training loss of each further loss, by the name given to `register_loss`.
        attractor_block: The class of the attractor's layers, by the name given to `register_block`. None means
            `AttractorLayer`.
        layer_types: "full_attention" or "sliding_attention" for each layer, with the backbone's layers first. None
            makes all layers slide if there is a `sliding_window`.
        no_rope_layers: For each layer, 1 if it has rotary positions and 0 if it has none, as in SmolLM3 and Llama 4.
            None gives them to all layers.
        q_norm_weight: Whether the normalized queries have a learned scale, `q_norm.weight`, as in Qwen3.
        distance_biases: For how many distances each attention head learns a bias. All further tokens share the last
            bias. 0 means no biases.
    """

    model_type = "attractor"
    keys_to_ignore_at_inference = [
        "cache",
        "adjoint_iterations",
        "auxiliary_loss",
        "solver_distance",
        "solver_iterations",
        "solver_residual",
        "solver_converged",
        "solver_at_floor",
    ]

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
        """Refuses the authors' format, checks the fields, and names the classes that load a saved model."""
        if "n_embd" in kwargs:  # That is the authors' name for hidden_size.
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
        """Creates the configuration of a named size.

        Args:
            name: "tiny", or one of the paper's sizes: "60m", "140m", "370m" or "770m".
            **overrides: Fields to set differently.

        Returns:
            The configuration.

        Raises:
            ValueError: If the name or a field is unknown, or a value is impossible.
        """
        return cls._from_presets(PRESETS, name, overrides)

    @property
    def num_hidden_layers(self) -> int:
        """This is the number of layers, and so of layers in the cache, however often the attractor's are applied."""
        return self.num_backbone_layers + self.num_attractor_layers

    def type_of_layers(self) -> list[str]:
        """Returns "full_attention" or "sliding_attention" for each layer."""
        return self.layer_types or super().type_of_layers()

    def uses_rope(self, layer_idx: int) -> bool:
        """Tells whether a layer has rotary positions.

        Args:
            layer_idx: The layer's index among all layers of the model.

        Returns:
            False only if `no_rope_layers` has a 0 for that layer.
        """
        return not self.no_rope_layers or bool(self.no_rope_layers[layer_idx])

    def block_size(self, solver_block_size: int | None = None) -> int:
        """Returns how many tokens are solved at a time, or 0 if all are solved at once.

        Args:
            solver_block_size: The value for one call, or None to use the field.

        Raises:
            ValueError: If the size is not a whole number, 0 or more.
        """
        size = self.solver_block_size if solver_block_size is None else solver_block_size
        if size is None:
            return 0
        check_count("solver_block_size", size, 0)
        return size

    def gradient_settings(self) -> GradientSettings:
        """Returns the settings of the backward pass."""
        # Without injection, the input reaches the attractor only as its start, so the start must get a gradient.
        return replace(super().gradient_settings(), credit_start=self.injection == "none")

    def check(self) -> None:
        """Raises a ValueError if a value is impossible, or if two values contradict each other."""
        super().check()
        self.block_size()
        self._check_positive("gate_init")
        self._check_not_negative("num_backbone_layers", "num_attractor_layers", "attractor_output_scale")
        self._check_not_negative("proposal_loss_weight", "distance_biases")
        self._check_choice("injection", ("add", "concat", "none"))
        self._check_choice("solver_init", ("proposal", "zero", "gaussian"))

        # With a pretrained backbone, the text configuration is that backbone's.
        has_own_backbone = self.get_text_config() is self
        if self.num_hidden_layers == 0 and has_own_backbone:
            raise ValueError("The model has no layers. Raise num_backbone_layers or num_attractor_layers.")
        if self.gate_init > self.gate_max:
            raise ValueError(f"gate_init ({self.gate_init}) must not exceed gate_max ({self.gate_max}).")
        if self.injection == "none" and self.solver_init != "proposal":
            raise ValueError("With injection='none' the input reaches the attractor only by solver_init='proposal'.")
        needs_attractor = self.attractor_block or (self.extra_losses and has_own_backbone)
        if needs_attractor and not self.num_attractor_layers:
            raise ValueError("attractor_block and extra_losses need an attractor. Raise num_attractor_layers.")

        self._check_per_layer("layer_types", (FULL_ATTENTION, SLIDING_ATTENTION))
        self._check_per_layer("no_rope_layers", (0, 1))
        if self.layer_types and (SLIDING_ATTENTION in self.layer_types) != (self.sliding_window is not None):
            raise ValueError(f"Set sliding_window if layer_types has {SLIDING_ATTENTION}, and only then.")

    def _check_per_layer(self, name: str, choices: tuple[Any, Any]) -> None:
        """Raises a ValueError unless the field is None, or a list with one of the two choices for each layer."""
        values = getattr(self, name)
        if values is None:
            return
        if len(values) != self.num_hidden_layers or not set(values) <= set(choices):
            raise ValueError(
                f"{name} needs {choices[0]} or {choices[1]} for each of {self.num_backbone_layers} backbone and "
                f"then {self.num_attractor_layers} attractor layers, but is {values}."
            )
