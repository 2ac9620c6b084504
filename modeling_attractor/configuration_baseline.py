"""The configuration of the paper's two baseline language models, a plain Transformer and Parcae, and their presets.

Parcae is a looped model. Its *prelude* runs once, its *core* a set number of times, and its *coda* once.
"""

from typing import Any, Self

from .configuration_common import DecoderConfig, strict

_DEFAULT_LOOPS = 8
_DEFAULT_BACKPROP_LOOPS = 4

# Each size has a width, a number of heads and a number of layers. The paper's appendix has no 1.3B model, so that
# shape is our choice.
_SIZES = {
    "tiny": (96, 2, 3),
    "140m": (768, 6, 6),
    "370m": (1024, 8, 12),
    "770m": (1280, 10, 18),
    "1.3b": (1536, 12, 24),
}
# Value embeddings are a layer's own table of a vector for each token, which it adds to its attention's values. At the
# tiny size, two such tables would outweigh the rest of the model.
_TINY_FIELDS = {"vocab_size": 8192, "max_position_embeddings": 128, "value_embeddings": False}


def _preset(size: str, is_looped: bool) -> dict[str, Any]:
    """Returns the fields of one size. A looped model divides its layers equally between prelude, core and coda."""
    hidden_size, num_heads, num_layers = _SIZES[size]
    num_core_layers = num_layers // 3 if is_looped else 0
    fields = {
        "hidden_size": hidden_size,
        "num_attention_heads": num_heads,
        "num_prelude_layers": num_layers - 2 * num_core_layers,
        "num_core_layers": num_core_layers,
        "num_coda_layers": num_core_layers,
    }
    return fields | _TINY_FIELDS if size == "tiny" else fields


BASELINE_PRESETS = {
    **{f"transformer-{size}": _preset(size, is_looped=False) for size in _SIZES},
    **{f"parcae-{size}": _preset(size, is_looped=True) for size in _SIZES if size != "1.3b"},
}


@strict
class BaselineConfig(DecoderConfig):
    """This configures a baseline language model, which has layers before, in and after a loop.

    With a looped core the model is Parcae. Without one it is a plain Transformer.

    Args:
        num_prelude_layers: The number of layers that run once, before the loop.
        num_core_layers: The number of layers in the loop. 0 gives a plain Transformer.
        num_coda_layers: The number of layers that run once, after the loop.
        value_embeddings: Whether every second layer, counted back from the last, has a table with a row for each
            token, which it adds to the values of its attention.
        num_loops: How many iterations of the core run. In training, each row draws its own number from a Poisson
            distribution with this mean.
        num_backprop_loops: How many of the last iterations the gradient goes through.
    """

    model_type = "attractor_baseline"
    keys_to_ignore_at_inference = ["cache", "loops"]

    num_prelude_layers: int = 8
    num_core_layers: int = 0
    num_coda_layers: int = 0
    value_embeddings: bool = True
    num_loops: int = _DEFAULT_LOOPS
    num_backprop_loops: int = _DEFAULT_BACKPROP_LOOPS

    def __post_init__(self, **kwargs: Any) -> None:
        """Checks the fields, and names the classes that load a saved model without this package."""
        super().__post_init__(**kwargs)
        self.auto_map = {
            "AutoConfig": "configuration_baseline.BaselineConfig",
            "AutoModel": "modeling_baseline.BaselineModel",
            "AutoModelForCausalLM": "modeling_baseline.BaselineForCausalLM",
        }

    @classmethod
    def from_preset(cls, name: str, **overrides: Any) -> Self:
        """Creates the configuration of a named baseline.

        Args:
            name: "transformer-" or "parcae-", followed by "tiny", "140m", "370m" or "770m". There is also
                "transformer-1.3b".
            **overrides: Fields to set differently.

        Returns:
            The configuration.

        Raises:
            ValueError: If the name or a field is unknown, or a value is impossible.
        """
        return cls._from_presets(BASELINE_PRESETS, name, overrides)

    @property
    def num_distinct_layers(self) -> int:
        """This is the number of layers that have weights of their own."""
        return self.num_prelude_layers + self.num_core_layers + self.num_coda_layers

    @property
    def num_hidden_layers(self) -> int:
        """This is the number of layers in the cache, which has one for each time that a layer runs."""
        return self.num_distinct_layers + (self.num_loops - 1) * self.num_core_layers

    @property
    def value_gate_channels(self) -> int:
        """This is how many of a layer's first input channels decide the gate on its value embeddings.

        The gate is a learned factor, computed for each token, on how much of the embedding is added to the values.
        """
        return min(32, self.hidden_size)

    def has_value_embedding(self, layer_idx: int) -> bool:
        """Tells whether a layer has a table of value embeddings.

        Args:
            layer_idx: The layer's index among the distinct layers, in which each layer of the loop counts once.

        Returns:
            With `value_embeddings`, True for the last layer and for every second one before it.
        """
        return self.value_embeddings and (self.num_distinct_layers - layer_idx) % 2 == 1

    def check(self) -> None:
        """Raises a ValueError if a value is impossible, or sets a loop that the model does not have."""
        super().check()
        self._check_not_negative("num_prelude_layers", "num_core_layers", "num_coda_layers")
        self._check_positive("num_loops", "num_backprop_loops")
        if self.num_distinct_layers == 0:
            raise ValueError("The model has no layers. Raise num_prelude_layers or num_core_layers.")
        sets_loop = self.num_loops != _DEFAULT_LOOPS or self.num_backprop_loops != _DEFAULT_BACKPROP_LOOPS
        if sets_loop and not self.num_core_layers:
            raise ValueError("This model has no loop, so num_loops and num_backprop_loops cannot apply to it.")
