"""The fields that the language model shares with its baselines."""

import sys
from typing import Any

from .configuration_checked import CheckedConfig
from .requirements import strict

_LORA_TARGETS = ("q_proj", "k_proj", "v_proj", "o_proj", "up_proj", "down_proj")


@strict
class DecoderConfig(CheckedConfig):
    """`intermediate_size`, the width inside the MLPs, is four times `hidden_size` if it is not given.

    With a `sliding_window`, a token attends to that many tokens in every layer, itself included.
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

    def to_dict(self) -> dict[str, Any]:
        # PEFT calls this just before it looks up a model type's default targets. Importing it sooner takes seconds.
        if (peft := sys.modules.get("peft.utils")) is not None:
            defaults = getattr(peft, "TRANSFORMERS_MODELS_TO_LORA_TARGET_MODULES_MAPPING", {})
            defaults.setdefault(self.model_type, list(_LORA_TARGETS))
        return super().to_dict()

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
