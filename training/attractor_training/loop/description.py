"""Describes the parts of a model to the loop, which compiles, shards and optimizes them without knowing the model.

A block is one layer of the model. Muon is the optimizer that trains matrices by orthogonalized updates, and AdamW
trains the other weights. To shard a block is to split its weights among the processes (FSDP).
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

from torch import nn


class SignTrained(NamedTuple):
    """A part of a model whose weights move by the sign of their gradient.

    The learned prefix of a puzzle model is trained in this way if the recipe sets `prefix_learning_rate`.

    Attributes:
        module: The part.
        learning_rate: The peak size of its steps.
    """

    module: nn.Module
    learning_rate: float


class ModelDescription(NamedTuple):
    """All that the loop knows of a model. `Task.describe` returns one.

    Attributes:
        blocks: The model's layers. Each is compiled alone, and Muon may train their matrices.
        run_once: The blocks that run once in a forward pass. Only these can be sharded one by one, because processes
            that iterate a sharded block unequally often would wait for each other forever.
        attractor: The part that is iterated to a fixed point, if any. Its weights have a learning rate, a weight decay
            and an optimizer of their own.
        matrix_decay: The weight decay of the blocks' matrices outside the attractor.
        flops: Maps a step's metrics to the floating-point operations for one of its tokens, labels or puzzles.
        backbone_learning_rate: If given, AdamW trains everything outside the attractor at this rate. It is for a
            pretrained backbone.
        sign_trained: A part that moves by the sign of its gradient, if any.
        may_have_unused_weights: Whether a step may leave some trained weights without a gradient, as text leaves those
            of a backbone's image encoder.
    """

    blocks: Sequence[nn.Module]
    run_once: Sequence[nn.Module]
    attractor: nn.Module | None
    matrix_decay: float
    flops: Callable[[dict[str, float]], float]
    backbone_learning_rate: float | None = None
    sign_trained: SignTrained | None = None
    may_have_unused_weights: bool = False


def compile_layers(layers: Sequence[nn.Module], **options: Any) -> None:
    """Compiles each layer alone and in place.

    Layers of one kind share their compiled code, and the solver's loop around them stays in Python.

    Afterwards, run the model within `modeling_attractor.private_apis.compiler_settings`, which lets the solver take
    several backward passes through one compiled graph.

    Args:
        layers: The layers to compile.
        **options: Passed on to `torch.compile`.
    """
    for layer in layers:
        layer.compile(**options)


def matrices_of(model: nn.Module) -> list[nn.Parameter]:
    """Returns the matrices of `model` that multiply a hidden state, which leaves out embedding tables."""
    matrices: list[nn.Parameter] = []
    for module in model.modules():
        if isinstance(module, nn.Linear | nn.RNNBase):
            matrices += [weight for weight in module.parameters(recurse=False) if weight.ndim == 2]
    return matrices
