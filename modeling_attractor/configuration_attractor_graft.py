"""The configuration of an attractor on a pretrained model."""

from typing import Any

from transformers import CONFIG_MAPPING, PreTrainedConfig

from .configuration_attractor import AttractorConfig
from .configuration_baseline import BaselineConfig
from .configuration_common import strict
from .saving import without_local_paths

# `from_backbone` reads these off the backbone.
FOUND = (
    *("vocab_size", "max_position_embeddings", "tie_word_embeddings", "num_backbone_layers"),
    *("backbone_config", "backbone_name", "backbone_revision", "backbone_license", "backbone_norm", "backbone_width"),
    *("backbone_norm_stays", "logit_scale", "logit_softcap"),
)
# It also gives these their defaults.
SHAPED_BY_THE_BACKBONE = ("hidden_size", "intermediate_size", "num_attention_heads", "attractor_output_scale")


@strict
class GraftConfig(AttractorConfig):
    """The fields of `AttractorConfig` describe what is added: `hidden_size` is the attractor's width.

    By default the attractor is one layer of the backbone's width, whose proposal is the backbone's last hidden state.
    With another width, or either of the first two fields below, the proposal is a learned projection, and so is the
    way back.

    Args:
        attractor_reads: Which of the backbone's hidden states make the proposal. 0 is the embeddings, 1 the first
            layer's output, and -1 the last's.
        num_prelude_layers: Layers that run once on that projection, before the loop.
        standardize_reads: Gives each channel that is read a mean of 0 and the same deviation, as on random tokens.
        output_gate: The way back starts from the normalized equilibrium, and has a learned gate for each token. Where
            that is shut, and at `solver_max_iter=0`, the model is its backbone.
        backbone_name, backbone_revision: Where the backbone came from. A folder has no revision, and is not saved.
        backbone_license: The licence fields of its model card.
        backbone_norm: The name of its final norm, within its base model.
        backbone_norm_stays: It uses that norm earlier too, so its last state comes normalized. Twice does no harm to a
            norm without weights.
        logit_scale, logit_softcap: What it does to its output layer's result: `cap · tanh(scale · x / cap)`.
    """

    model_type = "attractor_graft"
    sub_configs = {"backbone_config": PreTrainedConfig}

    num_backbone_layers: int = 0  # what `AttractorConfig` calls the prelude
    num_prelude_layers: int = 0
    attractor_reads: list[int] | None = None
    standardize_reads: bool = False
    output_gate: bool = False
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
    backbone_width: int | None = None
    logit_scale: float | int = 1.0
    logit_softcap: float | int | None = None

    def __post_init__(self, **kwargs: Any) -> None:
        if isinstance(self.backbone_config, dict):
            self.backbone_config = known_config(self.backbone_config)
        self.num_backbone_layers = self.num_prelude_layers
        super().__post_init__(**kwargs)
        self.auto_map = {
            "AutoConfig": "configuration_attractor_graft.GraftConfig",
            "AutoModel": "modeling_attractor_graft.GraftModel",
            "AutoModelForCausalLM": "modeling_attractor_graft.GraftForCausalLM",
        }

    def get_text_config(self, *args: Any, **kwargs: Any) -> Any:
        """What `generate` builds its cache from. The model adds the attractor's slots."""
        backbone: Any = self.backbone_config
        return self if backbone is None else backbone.get_text_config(*args, **kwargs)

    def to_dict(self) -> dict[str, Any]:
        fields, backbone = super().to_dict(), self.backbone_config
        if isinstance(backbone, PreTrainedConfig):
            fields["backbone_config"] |= {"model_type": backbone.model_type}
            fields["backbone_config"].pop("_name_or_path", None)
        return fields

    def to_diff_dict(self) -> dict[str, Any]:
        """Returns what `config.json` holds. It has no local path, because any tool may upload a saved folder.

        A saved model has its backbone's weights, so it needs that folder only for code that lives there.
        """
        fields = without_local_paths(super().to_diff_dict())
        if self.backbone_needs_code:
            fields["backbone_name"] = self.backbone_name
        return fields

    @property
    def backbone_needs_code(self) -> bool:
        """Whether the backbone's class is not in transformers, and so is loaded from `backbone_name`."""
        kind = type(self.backbone_config)
        return kind is PreTrainedConfig or kind.__module__.startswith("transformers_modules.")

    @property
    def is_projected(self) -> bool:
        return bool(self.hidden_size != self.backbone_width or self.attractor_reads or self.num_prelude_layers)

    @property
    def layers_read(self) -> int:
        """How many of the backbone's layers the proposal depends on."""
        return max(n % (self.get_text_config().num_hidden_layers + 1) for n in self.attractor_reads or [-1])

    def check(self) -> None:
        super().check()
        if self.backbone_config is None:
            return
        if self.is_projected and not (self.num_attractor_layers and self.attractor_output_scale):
            raise ValueError(
                "With its own width, attractor_reads or a prelude, an attractor needs layers and an "
                "attractor_output_scale above 0, or nothing would learn."
            )
        if (self.standardize_reads or self.output_gate) and not self.is_projected:
            raise ValueError("standardize_reads and output_gate need a projection. Set attractor_reads, as to [-1].")
        last = self.get_text_config().num_hidden_layers
        if self.attractor_reads is not None and not all(
            -last - 1 <= n <= last for n in self.attractor_reads or [last + 1]
        ):
            raise ValueError(
                f"attractor_reads must name hidden states from 0 to {last}, but is {self.attractor_reads}."
            )


def known_config(fields: dict[str, Any]) -> PreTrainedConfig:
    """Of a type that needs remote code, it only keeps the fields: no configuration runs any."""
    ours = {each.model_type: each for each in (AttractorConfig, BaselineConfig)}
    kind = fields["model_type"]
    if kind not in ours and kind not in CONFIG_MAPPING:
        return PreTrainedConfig(**fields)
    return (ours.get(kind) or CONFIG_MAPPING[kind])(**fields)
