"""The base classes of all configurations here.

`CheckedConfig` refuses impossible values and misspelt fields. `DecoderConfig` adds the sizes that the language model
shares with its baselines, a plain Transformer and a looped one. `SolverConfig` adds the solver and the gradient, which
the language model shares with the grid model for Sudoku and mazes.

A *solve* finds a fixed point y = F(y) of a model's learned *map* F by iterating it, and a *point* is a guess y on the
way. In the gradient's fields, J is the Jacobian of F, and v is the gradient of the loss at the fixed point.

This file also checks the version of transformers. Every configuration imports it first, so that check runs before
anything that an old version lacks, also when a model is loaded from its saved code.
"""

import dataclasses
import inspect
import re
from collections.abc import Iterable, Sequence
from typing import Any, Self

import transformers
from packaging.version import Version

from .extensions import did_you_mean
from .gradients import GradientSettings
from .solver import SolverChoice, SolverSettings

_OLDEST_TRANSFORMERS = "5.27"
if Version(transformers.__version__).release < Version(_OLDEST_TRANSFORMERS).release:
    raise ImportError(
        f"Attractor models need transformers {_OLDEST_TRANSFORMERS} or later, and this is {transformers.__version__}. "
        f'Run: pip install --upgrade "transformers>={_OLDEST_TRANSFORMERS}"'
    )

from huggingface_hub.dataclasses import strict  # noqa: E402
from transformers import PreTrainedConfig  # noqa: E402

FORMAT_VERSION = 1

# These are the two types of attention layer, by transformers' names.
FULL_ATTENTION = "full_attention"
SLIDING_ATTENTION = "sliding_attention"

# These settings of the solver can also be given to a single call, such as `forward` or `generate`.
SOLVER_ARGUMENTS = ("solver", "solver_tol", "solver_max_iter", "solver_min_iter")
# A language model's calls also take the number of tokens to solve at a time.
LANGUAGE_SOLVER_ARGUMENTS = (*SOLVER_ARGUMENTS, "solver_block_size")
# transformers accepts arguments that it does not know. An unknown one that starts like this is a misspelt setting.
SOLVER_PREFIXES = ("solver", "anderson", "adjoint", "phantom", "truncated", "residual_pen")


@strict
class CheckedConfig(PreTrainedConfig):
    """This configuration checks its values when it is created, and names the field that is wrong.

    The docstring of each subclass gains the entries of the fields that it inherits, so that `help()` shows them all.

    Args:
        format_version: The version of the format in which the model is saved. Code refuses a later one than it knows.
    """

    format_version: int = FORMAT_VERSION

    def __init_subclass__(cls, *args: Any, **kwargs: Any) -> None:
        """Adds the `Args` entries of a new subclass's parents to its docstring."""
        super().__init_subclass__(*args, **kwargs)
        parents = [base for base in cls.__bases__ if issubclass(base, CheckedConfig)]
        cls.__doc__ = _with_inherited_args(cls.__doc__ or "", [parent.__doc__ or "" for parent in parents])

    def __post_init__(self, **kwargs: Any) -> None:
        """Refuses a misspelt setting of the solver, and checks the values. `kwargs` are the names that are no field."""
        self.refuse_unknown(name for name in kwargs if name.startswith(SOLVER_PREFIXES))
        super().__post_init__(**kwargs)
        # `strict` would call a method named `validate_*` by itself, but would turn its ValueError into another type.
        self.check()

    def check(self) -> None:
        """Checks the values of all fields. Each subclass extends this.

        Raises:
            ValueError: If a value is impossible. The message names the first such field.
        """
        if self.format_version > FORMAT_VERSION:
            raise ValueError(
                f"This model is saved in format {self.format_version}, and this code reads up to {FORMAT_VERSION}. "
                "Upgrade modeling-attractor."
            )

    @classmethod
    def _from_presets(cls, presets: dict[str, dict[str, Any]], name: str, overrides: dict[str, Any]) -> Self:
        """Creates the configuration that `presets` has under `name`, with some fields overridden."""
        if name not in presets:
            raise ValueError(f"Unknown preset {name!r}. Choose from {', '.join(presets)}.")
        # transformers takes these two arguments, although they are not fields.
        cls.refuse_unknown(overrides.keys() - {"attn_implementation", "num_labels"})
        return cls(**(presets[name] | overrides))

    @classmethod
    def refuse_unknown(cls, names: Iterable[str]) -> None:
        """Raises a ValueError if one of `names` is not a field of this class."""
        field_names = [field.name for field in dataclasses.fields(cls)]
        for name in names:
            if name not in field_names:
                raise ValueError(f"{cls.__name__} has no field {name!r}.{did_you_mean(name, field_names)}")

    def _check_positive(self, *names: str) -> None:
        """Raises a ValueError unless each of these fields is above 0."""
        for name in names:
            if not getattr(self, name) > 0:
                raise ValueError(f"{name} must be above 0, but is {getattr(self, name)!r}.")

    def _check_not_negative(self, *names: str) -> None:
        """Raises a ValueError unless each of these fields is 0 or more."""
        for name in names:
            if not getattr(self, name) >= 0:
                raise ValueError(f"{name} must be 0 or more, but is {getattr(self, name)!r}.")

    def _check_choice(self, name: str, choices: Sequence[str]) -> None:
        """Raises a ValueError unless the field has one of these values."""
        if getattr(self, name) not in choices:
            raise ValueError(f"Unknown {name} {getattr(self, name)!r}. Choose from {', '.join(choices)}.")

    def _check_heads(self) -> None:
        """Raises a ValueError unless the width divides into attention heads of an even size."""
        if self.hidden_size % (2 * self.num_attention_heads):
            raise ValueError(
                f"hidden_size ({self.hidden_size}) must be a multiple of twice num_attention_heads "
                f"({self.num_attention_heads}), because rotary positions turn a head's channels in pairs."
            )


_ARGS_HEADING = "\n\nArgs:\n"
# An entry is an indented name and its description, whose further lines are indented more.
_ARGS_ENTRY = re.compile(r"^    (?P<name>\w+): .*(?:\n        .*)*", re.MULTILINE)


def _args_entries(docstring: str) -> dict[str, str]:
    """Returns the entries of a docstring's `Args` section, by the names that they describe."""
    after_heading = inspect.cleandoc(docstring).partition(_ARGS_HEADING)[2]
    section = after_heading.partition("\n\n")[0]
    return {entry["name"]: entry[0] for entry in _ARGS_ENTRY.finditer(section)}


def _with_inherited_args(docstring: str, parent_docstrings: list[str]) -> str:
    """Returns the docstring with its `Args` section extended by the entries that only its parents have."""
    own_entries = _args_entries(docstring)
    inherited: dict[str, str] = {}
    for parent_docstring in reversed(parent_docstrings):  # The first parent wins, as it does for the fields.
        inherited |= _args_entries(parent_docstring)
    new_entries = [entry for name, entry in inherited.items() if name not in own_entries]

    summary, _, after_heading = inspect.cleandoc(docstring).partition(_ARGS_HEADING)
    section, blank_line, later_sections = after_heading.partition("\n\n")
    lines = [*section.splitlines(), *new_entries]
    # `help()` removes the common indentation after the first line, so the text needs no indentation of its own.
    return summary + _ARGS_HEADING + "\n".join(lines) + blank_line + later_sections


@strict
class DecoderConfig(CheckedConfig):
    """This is the base of the configurations of the language model and of its baselines.

    Args:
        vocab_size: The number of tokens in the vocabulary.
        hidden_size: The width of the hidden states.
        intermediate_size: The width inside each MLP. None means four times `hidden_size`.
        num_attention_heads: The number of attention heads in each layer.
        max_position_embeddings: The context, which is the most tokens that a sequence may have.
        sliding_window: How many tokens each token attends to, itself included. None means all earlier ones.
        rms_norm_eps: What an RMS norm adds to the mean square before it takes the root.
        rope_theta: The base of the rotary position embeddings.
        tie_word_embeddings: Whether the output layer shares its weights with the input embeddings.
        use_cache: Whether a forward pass in eval mode returns a key-value cache by default.
        bos_token_id: The token that begins a document.
        eos_token_id: The token, or the list of tokens, that ends a document.
        pad_token_id: The token that is used for padding.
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
        """Fills in the default `intermediate_size`, before the fields are checked."""
        if self.intermediate_size is None:
            self.intermediate_size = 4 * self.hidden_size
        super().__post_init__(**kwargs)

    @property
    def head_dim(self) -> int:
        """This is the width of one attention head."""
        return self.hidden_size // self.num_attention_heads

    @property
    def init_std(self) -> float:
        """This is the standard deviation of the initial weights, √(2 / (5 · hidden_size))."""
        return (2 / (5 * self.hidden_size)) ** 0.5

    def type_of_layers(self) -> list[str]:
        """Returns "full_attention" or "sliding_attention" for each layer of the cache."""
        layer_type = FULL_ATTENTION if self.sliding_window is None else SLIDING_ATTENTION
        return [layer_type] * self.num_hidden_layers

    def uses_rope(self, layer_idx: int) -> bool:
        """Tells whether a layer has rotary positions.

        Args:
            layer_idx: The layer's index among all layers of the model.

        Returns:
            True, unless a subclass overrides this.
        """
        return True

    def check(self) -> None:
        """Raises a ValueError if a size is impossible."""
        super().check()
        self._check_positive("vocab_size", "hidden_size", "intermediate_size", "num_attention_heads")
        self._check_positive("max_position_embeddings", "rms_norm_eps", "rope_theta")
        self._check_heads()
        if self.sliding_window is not None and self.sliding_window < 2:
            raise ValueError(f"sliding_window must be 2 or more, or None for no window, but is {self.sliding_window}.")


@strict
class SolverConfig(CheckedConfig):
    """This is the base of the configurations of models that solve y = F(y). Its defaults are the paper's at 140M.

    Args:
        solver: How the next point is chosen: "anderson", "broyden", "picard" for plain iteration, "anderson_absolute"
            as in the authors' puzzle code, or a name that was given to `register_solver`.
        solver_tol: A token or a puzzle stops when its residual ‖F(y) - y‖ / ‖y‖ is within this tolerance. With 0,
            exactly `solver_max_iter` iterations run.
        solver_max_iter: The most iterations in one solve. An iteration is one application of the map F.
        solver_min_iter: The fewest iterations in one solve, unless `solver_max_iter` is lower.
        anderson_window: How many past iterates Anderson's method mixes.
        anderson_beta: The share of F(y), against y, in each iterate that Anderson's method mixes.
        gradient: How a solve is differentiated: "one_step", "neumann", "phantom", "implicit", "truncated" or
            "unrolled".
        adjoint_tol: The tolerance of the backward solve that the "implicit" gradient runs.
        adjoint_max_iter: The most iterations of that backward solve.
        adjoint_min_iter: The fewest iterations of that backward solve.
        neumann_clip: The "neumann" gradient is v + Jᵀv. This limits ‖Jᵀv‖ to a multiple of ‖v‖. None sets no limit.
        phantom_steps: How many damped iterations from the fixed point the "phantom" gradient differentiates.
        phantom_damping: The share of F(y), against y, in each of those damped iterations.
        truncated_steps: How many of the solve's last iterations the "truncated" gradient differentiates.
        jacobian_penalty: The weight in the training loss of an estimate of ‖J‖², where J is the Jacobian of the map.
        residual_penalty: The weight in the training loss of the squared residual in the last iteration.
    """

    solver: str = "anderson"
    solver_tol: float | int = 3e-4
    solver_max_iter: int = 64
    solver_min_iter: int = 6
    anderson_window: int = 5
    anderson_beta: float | int = 1.0

    gradient: str = "neumann"
    adjoint_tol: float | int = 3e-4
    adjoint_max_iter: int = 64
    adjoint_min_iter: int = 6
    neumann_clip: float | int | None = None
    phantom_steps: int = 3
    phantom_damping: float | int = 0.5
    truncated_steps: int = 4
    jacobian_penalty: float | int = 0.0
    residual_penalty: float | int = 0.0

    @classmethod
    def from_dict(cls, config_dict: dict[str, Any], **kwargs: Any) -> Any:
        """Creates a configuration from saved fields, as `PreTrainedConfig.from_dict` does.

        Args:
            config_dict: The saved fields.
            **kwargs: Fields to override, and the options of `PreTrainedConfig.from_dict`.

        Returns:
            What `PreTrainedConfig.from_dict` returns.
        """
        if "solver" in kwargs:
            # transformers applies overrides after the first check, which a saved solver fails if it is not registered.
            config_dict = config_dict | {"solver": kwargs["solver"]}
        return super().from_dict(config_dict, **kwargs)

    def solver_settings(
        self,
        solver: SolverChoice | None = None,
        solver_tol: float | None = None,
        solver_max_iter: int | None = None,
        solver_min_iter: int | None = None,
    ) -> SolverSettings:
        """Returns the settings of the forward solve. Each argument that is not None overrides its field.

        Args:
            solver: A solver's name, a function or a subclass of `Solver`.
            solver_tol: The tolerance.
            solver_max_iter: The most iterations.
            solver_min_iter: The fewest iterations.

        Raises:
            ValueError: If a value is impossible.
        """
        return SolverSettings(
            method=self.solver if solver is None else solver,
            tol=self.solver_tol if solver_tol is None else solver_tol,
            max_iter=self.solver_max_iter if solver_max_iter is None else solver_max_iter,
            min_iter=self.solver_min_iter if solver_min_iter is None else solver_min_iter,
            window=self.anderson_window,
            beta=self.anderson_beta,
        )

    def gradient_settings(self) -> GradientSettings:
        """Returns the settings of the backward pass."""
        # What a subclass demands of the forward solve does not apply to the backward one.
        limits = (self.adjoint_tol, self.adjoint_max_iter, self.adjoint_min_iter)
        return GradientSettings(
            mode=self.gradient,
            adjoint=SolverConfig.solver_settings(self, "anderson", *limits),
            clip=self.neumann_clip,
            phantom_steps=self.phantom_steps,
            phantom_damping=self.phantom_damping,
            truncated_steps=self.truncated_steps,
        )

    def check(self) -> None:
        """Raises a ValueError if a setting of the solver or of the gradient is impossible."""
        super().check()
        self._check_not_negative("jacobian_penalty", "residual_penalty")
        self._check_not_negative("adjoint_tol", "adjoint_max_iter", "adjoint_min_iter")
        # Both kinds of settings check themselves as they are created.
        self.solver_settings()
        self.gradient_settings()


def refuse_misplaced(names: Iterable[str], config: CheckedConfig) -> None:
    """Refuses a setting that was passed to a call which cannot take it.

    Trainers pass extra arguments that a model has to ignore. A setting of the solver must not vanish among those.

    Args:
        names: The names of the keyword arguments that the call does not use.
        config: The model's configuration.

    Raises:
        TypeError: If a name is a misspelt argument of the solver, or a setting that only the configuration takes.
    """
    for name in names:
        if name.startswith(SOLVER_PREFIXES) or name in ("gradient", "injection", "sliding_window", "extra_losses"):
            if hasattr(config, name):
                hint = f" Set it on the config: config.{name}."
            else:
                hint = did_you_mean(name, LANGUAGE_SOLVER_ARGUMENTS)
            raise TypeError(f"{name!r} is not an argument of this model.{hint}")
