"""A configuration that has a format version and presets, and refuses impossible values by name."""

import dataclasses
from collections.abc import Iterable, Sequence
from typing import Any, Self

import transformers
from packaging.version import Version

# Loading a saved model runs this first, so that an old transformers gets this message and no obscure one.
_OLDEST_TRANSFORMERS = "5.27"
if Version(transformers.__version__).release < Version(_OLDEST_TRANSFORMERS).release:
    raise ImportError(
        f"Attractor models need transformers {_OLDEST_TRANSFORMERS} or later, and this is {transformers.__version__}. "
        f'Run: pip install --upgrade "transformers>={_OLDEST_TRANSFORMERS}"'
    )

from huggingface_hub.dataclasses import strict as strict  # noqa: E402
from transformers import PreTrainedConfig  # noqa: E402

from .common_extensions import did_you_mean  # noqa: E402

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
