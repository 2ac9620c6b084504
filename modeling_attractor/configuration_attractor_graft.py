"""The configuration of a graft, which is an attractor on a pretrained backbone, and that of a steps model.

`AttractorForCausalLM.from_backbone` creates one. The backbone's own configuration is nested inside it.

The *attractor* is a few added layers that are applied again and again. It starts from the *proposal*, which is made
from the backbone's hidden states, and reaches a fixed point, the *equilibrium*. The *correction* is what the graft
then adds to the backbone's last hidden state. A *prelude* is ordinary layers that run once before the attractor.
"""

from dataclasses import replace
from typing import Any

# Importing a configuration checks the version of transformers, which must happen before `saving` is imported.
from .configuration_attractor import AttractorConfig
from .configuration_baseline import BaselineConfig
from .configuration_common import strict

# isort: split
from transformers import CONFIG_MAPPING, PreTrainedConfig

from .saving import without_local_paths
from .solver import SolverChoice, SolverSettings

# `from_backbone` reads these fields off the backbone, so a user cannot set them.
FIELDS_READ_FROM_BACKBONE = (
    "vocab_size",
    "max_position_embeddings",
    "tie_word_embeddings",
    "num_backbone_layers",
    "backbone_config",
    "backbone_name",
    "backbone_revision",
    "backbone_license",
    "backbone_norm",
    "backbone_head",
    "backbone_lora",
    "backbone_first_position",
    "backbone_rereads",
    "backbone_width",
    "backbone_norm_stays",
    "logit_scale",
    "logit_softcap",
)
# A user can set these fields, but `from_backbone` takes their defaults from the backbone.
FIELDS_WITH_BACKBONE_DEFAULTS = ("hidden_size", "intermediate_size", "num_attention_heads", "attractor_output_scale")


@strict
class GraftConfig(AttractorConfig):
    """This configures an attractor on a pretrained backbone. The sizes describe what is added, not the backbone.

    By default the attractor is one layer of the backbone's width, and its proposal is the backbone's last hidden state.
    With another `hidden_size`, with `attractor_reads` or with `num_prelude_layers`, the graft is "projected": a learned
    projection makes the proposal, and another takes the attractor's correction back to the backbone's width.

    Args:
        hidden_size: The width of the attractor.
        num_prelude_layers: The number of layers that run once on the projected proposal, before the attractor.
        num_backbone_layers: This is always set to `num_prelude_layers`. It does not count the pretrained layers.
        attractor_reads: Which hidden states of the backbone make the proposal. 0 is the embeddings, 1 is the output of
            the first layer, and -1 is that of the last. None reads the last.
        standardize_reads: Whether each channel that is read is shifted and scaled, by its mean and its standard
            deviation on random tokens.
        output_gate: Whether the correction is made from the normalized equilibrium, and has a learned gate for each
            token. Where that gate is shut, and with `solver_max_iter=0`, the model equals its backbone.
        load_in_4bit: Whether bitsandbytes quantizes the backbone to 4 bits (NF4) as it is loaded, as in QLoRA.
        load_in_8bit: Whether bitsandbytes quantizes the backbone to 8 bits as it is loaded.
        backbone_config: The configuration of the pretrained model.
        backbone_name: The Hub repository or the folder that the backbone came from. A folder's path is saved only if
            the backbone's code lives there.
        backbone_revision: The backbone's commit on the Hub, or None for a folder.
        backbone_license: The licence fields of the backbone's model card.
        backbone_norm: The name of the backbone's final norm, within its decoder, or None if it has none to take out.
        backbone_norm_stays: Whether that norm stays inside the backbone, because the backbone also uses it earlier.
            The last hidden state is then normalized twice, which does no harm with a norm that has no weights.
        backbone_head: The names of any modules that the backbone runs between its decoder and its output layer.
        backbone_lora: The settings of a LoRA adapter that stays on a quantized backbone, and is never merged.
        backbone_first_position: The position that the backbone gives its first token, which is added to `position_ids`.
        backbone_rereads: Whether the backbone reads all past tokens again for each new one, because it cannot continue
            exactly from transformers' standard cache.
        backbone_width: The width of the backbone's hidden states.
        logit_scale: The factor by which the backbone multiplies its logits.
        logit_softcap: The cap c with which the backbone then computes `c · tanh(logits / c)`, or None.
    """

    model_type = "attractor_graft"
    sub_configs = {"backbone_config": PreTrainedConfig}

    num_backbone_layers: int = 0
    num_prelude_layers: int = 0
    attractor_reads: list[int] | None = None
    standardize_reads: bool = False
    output_gate: bool = False
    load_in_4bit: bool = False
    load_in_8bit: bool = False
    attractor_output_scale: float | int = 0.0
    gate_init: float | int = 1.0
    gate_max: float | int = 2.0
    solver_tol: float | int = 1e-2
    solver_max_iter: int = 16
    solver_min_iter: int = 1

    backbone_config: dict | PreTrainedConfig | None = None
    backbone_name: str | None = None
    backbone_revision: str | None = None
    backbone_license: dict[str, str] | None = None
    backbone_norm: str | None = None
    backbone_norm_stays: bool = False
    backbone_head: list[str] | None = None
    backbone_lora: dict[str, Any] | None = None
    backbone_first_position: int = 0
    backbone_rereads: bool = False
    backbone_width: int | None = None
    logit_scale: float | int = 1.0
    logit_softcap: float | int | None = None

    def __post_init__(self, **kwargs: Any) -> None:
        """Rebuilds a saved backbone's configuration, checks the fields, and names the classes that load a model."""
        if isinstance(self.backbone_config, dict):
            self.backbone_config = _backbone_config_from_dict(self.backbone_config)
        # To the code that a graft inherits, the prelude is the backbone: it is the layers before the attractor's.
        self.num_backbone_layers = self.num_prelude_layers
        super().__post_init__(**kwargs)
        # A folder of trained weights alone is saved without this, and vLLM needs it even to say what that folder lacks.
        self.architectures: list[str] = self.architectures or ["GraftForCausalLM"]
        self.auto_map = {
            "AutoConfig": "configuration_attractor_graft.GraftConfig",
            "AutoModel": "modeling_attractor_graft.GraftModel",
            "AutoModelForCausalLM": "modeling_attractor_graft.GraftForCausalLM",
        }

    def get_text_config(self, *args: Any, **kwargs: Any) -> Any:
        """Returns the backbone's text configuration, for the arguments of `PreTrainedConfig.get_text_config`.

        `generate` builds its cache from this, and the model then adds the attractor's layers to that cache.
        """
        backbone_config: Any = self.backbone_config
        return self if backbone_config is None else backbone_config.get_text_config(*args, **kwargs)

    def to_dict(self) -> dict[str, Any]:
        """Returns all fields. The nested ones include the backbone's `model_type`, but not its path."""
        fields = super().to_dict()
        if isinstance(self.backbone_config, PreTrainedConfig):
            fields["backbone_config"]["model_type"] = self.backbone_config.model_type
            fields["backbone_config"].pop("_name_or_path", None)
        return fields

    def to_diff_dict(self) -> dict[str, Any]:
        """Returns what `config.json` holds. It has no local path, because any tool may upload a saved folder.

        A saved model has its backbone's weights, so it needs the backbone's folder only for code that lives there.
        """
        fields = without_local_paths(super().to_diff_dict())
        if self.backbone_needs_code:
            fields["backbone_name"] = self.backbone_name
        return fields

    @property
    def backbone_needs_code(self) -> bool:
        """This says whether the backbone's class is not in transformers, and so is loaded from `backbone_name`."""
        config_class = type(self.backbone_config)
        return config_class is PreTrainedConfig or config_class.__module__.startswith("transformers_modules.")

    @property
    def is_quantized(self) -> bool:
        """This says whether the backbone is quantized, as it was published or as it is loaded."""
        has_settings = getattr(self.backbone_config, "quantization_config", None) is not None
        return self.load_in_4bit or self.load_in_8bit or has_settings

    @property
    def is_projected(self) -> bool:
        """This says whether learned projections lead from the backbone to the attractor and back."""
        return bool(self.hidden_size != self.backbone_width or self.attractor_reads or self.num_prelude_layers)

    @property
    def layers_read(self) -> int:
        """This is the number of the backbone's layers that the proposal depends on.

        Training that needs no logits can stop the backbone after these layers.
        """
        num_hidden_states = self.get_text_config().num_hidden_layers + 1
        return max(index % num_hidden_states for index in self.attractor_reads or [-1])

    def check(self) -> None:
        """Raises a ValueError if a value is impossible, or does not fit the backbone."""
        super().check()
        if self.load_in_4bit and self.load_in_8bit:
            raise ValueError("load_in_4bit and load_in_8bit cannot both hold. Keep one.")
        if self.backbone_config is None:
            return
        if self.is_projected and not (self.num_attractor_layers and self.attractor_output_scale):
            raise ValueError(
                "With its own width, attractor_reads or a prelude, an attractor needs layers and an "
                "attractor_output_scale above 0, or nothing would learn."
            )
        if (self.standardize_reads or self.output_gate) and not self.is_projected:
            raise ValueError(
                "standardize_reads and output_gate need a projection. Set attractor_reads, for example to [-1]."
            )

        reads = self.attractor_reads
        last = self.get_text_config().num_hidden_layers
        if reads is not None and (not reads or min(reads) < -last - 1 or max(reads) > last):
            raise ValueError(f"attractor_reads must name hidden states from 0 to {last}, but is {reads}.")


@strict
class StepsConfig(GraftConfig):
    """This configures a steps model, whose attractor holds a written step after each sentence of a question.

    `attractor train worked-examples` makes such a model, and takes `step_slots`, `step_window`, `step_vocabulary` and
    `solver_max_iter` from its data. Of the inherited fields, only those in `STEPS_FIELDS` and the backbone's apply.

    Args:
        num_attention_heads: The number of heads in each layer's local attention.
        step_slots: The most tokens in a step.
        step_window: How many tokens of the text and its steps local attention sees.
        step_vocabulary: The ids of the tokens that the attractor can write without copying them from the text.
        reads_steps: Whether the layers read the steps that they have written. If not, they run once on the text alone,
            which is the baseline without a loop.
    """

    model_type = "attractor_steps"

    hidden_size: int = 96
    intermediate_size: int | None = 192
    num_attention_heads: int = 3
    num_attractor_layers: int = 3
    attractor_output_scale: float | int = 1.0
    standardize_reads: bool = True
    solver: str = "picard"
    solver_block_size: int | None = 32

    step_slots: int = 8
    step_window: int = 32
    step_vocabulary: list[int] | None = None
    reads_steps: bool = True

    def __post_init__(self, **kwargs: Any) -> None:
        """Checks the fields, and names the classes that load a saved model."""
        self.architectures = self.architectures or ["StepsForCausalLM"]
        super().__post_init__(**kwargs)
        self.auto_map = {
            "AutoConfig": "configuration_attractor_graft.StepsConfig",
            "AutoModel": "modeling_attractor_steps.StepsModel",
            "AutoModelForCausalLM": "modeling_attractor_steps.StepsForCausalLM",
        }

    @property
    def is_projected(self) -> bool:
        """This is always True, because the attractor projects the backbone's embeddings to its own width."""
        return True

    def check(self) -> None:
        """Raises a ValueError if a value is impossible."""
        self._check_positive("step_slots", "step_window", "num_attractor_layers")
        super().check()

    def solver_settings(
        self,
        solver: SolverChoice | None = None,
        solver_tol: float | None = None,
        solver_max_iter: int | None = None,
        solver_min_iter: int | None = None,
    ) -> SolverSettings:
        """Returns the settings of the solve. The arguments are those of `SolverConfig.solver_settings`.

        Steps are tokens, so a solve ends exactly on its fixed point, when no token changes. A tolerance or a least
        number of iterations has no effect on that.

        Raises:
            ValueError: If a value is impossible, or the solver is not plain iteration.
        """
        settings = super().solver_settings(solver, solver_tol, solver_max_iter, solver_min_iter)
        if settings.method != "picard":
            raise ValueError("The steps are tokens, which no solver can mix. Leave out solver, or pass picard.")
        # A token's residual is the share of its slots that changed.
        return replace(settings, tol=0.5 / self.step_slots, min_iter=0)

    def block_size(self, solver_block_size: int | None = None) -> int:
        """Returns the field `solver_block_size`, to which `solver_max_iter` is fitted.

        A call's own `solver_block_size` is only checked, because every size gives the same steps.
        """
        super().block_size(solver_block_size)
        return super().block_size()


# These are the fields of `StepsConfig` that a user may choose for a new model.
STEPS_FIELDS = (
    "hidden_size",
    "intermediate_size",
    "num_attention_heads",
    "num_attractor_layers",
    "solver_max_iter",
    "solver_block_size",
    "step_window",
    "reads_steps",
    "load_in_4bit",
    "load_in_8bit",
)


def _backbone_config_from_dict(fields: dict[str, Any]) -> PreTrainedConfig:
    """Rebuilds a saved backbone's configuration, without running any remote code."""
    model_type = fields["model_type"]
    # Our own types are not in transformers' table when a model runs from its saved code.
    for config_class in (AttractorConfig, BaselineConfig):
        if model_type == config_class.model_type:
            return config_class(**fields)
    if model_type in CONFIG_MAPPING:
        return CONFIG_MAPPING[model_type](**fields)
    return PreTrainedConfig(**fields)  # This only keeps the fields. The model fetches the class if it is trusted.
