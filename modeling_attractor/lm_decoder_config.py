"""The fields that the language model shares with its baselines."""

from typing import Any

from .common_config import CheckedConfig, strict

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
