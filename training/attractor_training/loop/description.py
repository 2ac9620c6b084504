"""All that the loop knows of a model. Its task says it."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

from torch import nn


class ModelDescription(NamedTuple):
    # Each is compiled alone. The weights of their `nn.Linear`s are the matrices, which Muon can take.
    blocks: Sequence[nn.Module]
    # The blocks that can be sharded one by one. Processes that loop unequally often would wait for each other for ever.
    run_once: Sequence[nn.Module]
    attractor: nn.Module | None  # its weights have a rate, a decay and an optimizer of their own
    matrix_decay: float  # of the matrices outside it
    flops: Callable[[dict[str, float]], float]  # for one item of a step with these metrics
    pretrained_rate: float | None = None  # if given, AdamW takes all outside the attractor, at this rate
    by_sign: tuple[nn.Module, float] | None = None  # it moves by the sign of its gradient, at this rate


def compile_layers(layers: Sequence[nn.Module], **options: Any) -> None:
    """Run them within `compiler_settings`. Those of one kind share code, and the solver's loop stays in Python."""
    for layer in layers:
        layer.compile(**options)


def matrices_of(model: nn.Module) -> list[nn.Parameter]:
    """Those that multiply the state, and so no table."""
    owners = (part for part in model.modules() if isinstance(part, nn.Linear | nn.RNNBase))
    return [weight for part in owners for weight in part.parameters(recurse=False) if weight.ndim == 2]
