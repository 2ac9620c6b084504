"""The configuration of the paper's language baselines: a Transformer, and Parcae."""

from typing import Any, Self

from .configuration_common import DecoderConfig, strict

# Width, heads and layers. The paper's appendix has no 1.3B model: that shape is our choice.
_SHAPES = {
    "tiny": (96, 2, 3),
    "140m": (768, 6, 6),
    "370m": (1024, 8, 12),
    "770m": (1280, 10, 18),
    "1.3b": (1536, 12, 24),
}
# At this size, two tables of value embeddings would outweigh the rest of the model.
_TINY = {"vocab_size": 8192, "max_position_embeddings": 128, "value_embeddings": False}


def _preset(size: str, looped: bool) -> dict[str, Any]:
    width, heads, layers = _SHAPES[size]
    third = layers // 3 if looped else 0
    depths = {"num_prelude_layers": layers - 2 * third, "num_core_layers": third, "num_coda_layers": third}
    return {"hidden_size": width, "num_attention_heads": heads, **depths, **(_TINY if size == "tiny" else {})}


BASELINE_PRESETS = {f"transformer-{size}": _preset(size, looped=False) for size in _SHAPES} | {
    f"parcae-{size}": _preset(size, looped=True) for size in _SHAPES if size != "1.3b"
}


@strict
class BaselineConfig(DecoderConfig):
    """Layers before, in and after a loop. Without a core it is a plain Transformer.

    Args:
        value_embeddings: Every other layer, the last included, adds a table's row for each token to its values.
        num_loops: How often the core runs. In training, each row draws its count from a Poisson with this mean.
        num_backprop_loops: The gradient goes through this many of the last loops.
    """

    model_type = "attractor_baseline"
    keys_to_ignore_at_inference = ["cache", "loops"]

    num_prelude_layers: int = 8
    num_core_layers: int = 0
    num_coda_layers: int = 0
    value_embeddings: bool = True
    num_loops: int = 8
    num_backprop_loops: int = 4

    def __post_init__(self, **kwargs: Any) -> None:
        super().__post_init__(**kwargs)
        self.auto_map = {
            "AutoConfig": "configuration_baseline.BaselineConfig",
            "AutoModel": "modeling_baseline.BaselineModel",
            "AutoModelForCausalLM": "modeling_baseline.BaselineForCausalLM",
        }

    @classmethod
    def from_preset(cls, name: str, **overrides: Any) -> Self:
        """`"transformer-"` or `"parcae-"`, then `"tiny"`, `"140m"`, `"370m"` or `"770m"`; or `"transformer-1.3b"`."""
        return cls._from_presets(BASELINE_PRESETS, name, overrides)

    @property
    def num_distinct_layers(self) -> int:
        return self.num_prelude_layers + self.num_core_layers + self.num_coda_layers

    @property
    def num_hidden_layers(self) -> int:
        """One cache slot for each time that a layer runs."""
        return self.num_distinct_layers + (self.num_loops - 1) * self.num_core_layers

    @property
    def value_gate_channels(self) -> int:
        return min(32, self.hidden_size)

    def has_value_embedding(self, layer_idx: int) -> bool:
        return self.value_embeddings and (self.num_distinct_layers - layer_idx) % 2 == 1

    def check(self) -> None:
        super().check()
        self._check_not_negative("num_prelude_layers", "num_core_layers", "num_coda_layers")
        self._check_positive("num_loops", "num_backprop_loops")
        if self.num_distinct_layers == 0:
            raise ValueError("The model has no layers. Raise num_prelude_layers or num_core_layers.")
        if not self.num_core_layers and (self.num_loops, self.num_backprop_loops) != (8, 4):
            raise ValueError("This model has no loop, so num_loops and num_backprop_loops cannot apply to it.")
