"""A check that a user's own block or solver lets no token see the tokens after it.

The *attractor* is a few layers that are iterated from their input, the *proposal*, to a fixed point, the *equilibrium*.
A *block* is a class for those layers, and a *solver* is a rule that chooses the next iterate.

A model with such a leak learns to copy the next token. Its loss looks excellent, and it cannot generate. So before the
first training step with either, the attractor solves a random input, changes the end of that input, and compares
the results for the tokens before the change.
"""

import copy
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor, nn

from .attention import Context
from .solver import SolverSettings

_INPUT_LENGTH = 48  # The random input has this many tokens, unless the model's context is shorter.
# The input is changed from each of these positions on. If a layer mixes tokens within chunks, then whatever their size,
# one of these positions falls inside a chunk.
_CHANGE_POSITIONS = (1, 2, 13, 47)
_NUM_ITERATIONS = 3  # This is enough for a solver to mix earlier iterates.
_WEIGHT_NOISE = 0.02  # This is the standard deviation of the noise that is added to every weight.
_ROUNDING_TOLERANCE = 1e-4  # A causal attractor differs by less than this, relative to the size of its output.


@torch.no_grad()
def check_causal(
    attractor_class: Any, config: Any, layer_indices: range, settings: SolverSettings, device: torch.device
) -> None:
    """Raises if changing later tokens changes an earlier token's equilibrium.

    Args:
        attractor_class: The class of the attractor that is about to train. The check runs on a new instance.
        config: The attractor's configuration.
        layer_indices: The indices of the attractor's layers.
        settings: The settings of the solver that trains it.
        device: Where to run the check. The state of its random generator is left as it is.

    Raises:
        ValueError: If the block or the solver is not causal.
    """
    config = copy.deepcopy(config)
    config._attn_implementation = "sdpa"  # Flash attention has no float32.
    settings = replace(settings, tol=0, max_iter=_NUM_ITERATIONS)

    with _forked_random_state(device), torch.autocast(device.type, enabled=False):
        attractor = attractor_class(config, layer_indices).to(device, torch.float32)
        _randomize_weights(attractor)
        has_leak = _has_leak(attractor, config, settings, device)
    if has_leak:
        block = f"the block {config.attractor_block!r}" if config.attractor_block else "the built-in block"
        raise ValueError(
            f"With {block} and the solver {settings.method!r}, a token sees later ones, so training would "
            "learn to copy the answer. Let tokens meet only in causal operations, such as AttractorAttention, "
            "and take no mean or norm over the sequence."
        )


def _randomize_weights(attractor: nn.Module) -> None:
    """Initializes the weights and adds noise to them, because output weights that start at zero would hide a leak."""
    for module in attractor.modules():
        reset_parameters = getattr(module, "reset_parameters", None)
        if reset_parameters is not None:
            reset_parameters()
    for weight in attractor.parameters():
        weight.add_(torch.randn_like(weight), alpha=_WEIGHT_NOISE)


def _has_leak(attractor: nn.Module, config: Any, settings: SolverSettings, device: torch.device) -> bool:
    """Returns whether replacing the end of a random proposal changes the result before that end."""
    length = min(_INPUT_LENGTH, config.max_position_embeddings)
    proposal, replacement = torch.randn(2, 1, length, config.hidden_size, device=device, dtype=torch.float32)
    context = Context.build(config, proposal, attention_mask=None, position_ids=None, cache=None)

    def equilibrium_of(proposal: Tensor) -> Tensor:
        with _forked_random_state(device):  # Dropout then draws the same masks in every call.
            return attractor(proposal, context, settings).value

    expected = equilibrium_of(proposal)
    for position in _CHANGE_POSITIONS:
        if position >= length:
            break
        changed = equilibrium_of(torch.cat([proposal[:, :position], replacement[:, position:]], dim=1))
        difference = (changed - expected)[:, :position].abs().max()
        if difference > _ROUNDING_TOLERANCE * expected.abs().max():
            return True
    return False


def _forked_random_state(device: torch.device) -> Any:
    """Returns a context that restores the random generators of the CPU and of `device` when it ends."""
    accelerators = [] if device.type == "cpu" else [device]
    return torch.random.fork_rng(accelerators, device_type=device.type)
