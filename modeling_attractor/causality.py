"""Checks that a user's own block or solver lets no token see the tokens after it."""

import copy
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from .attention import Context
from .solver import SolverSettings

_PROBE_LENGTH = 48
# The probe is changed from each of these positions on. A leak within chunks of any size crosses one of them.
_CUTS = (1, 2, 13, 47)
_ITERATIONS = 3  # Enough for a solver to mix earlier iterates.
_NOISE = 0.02  # It is added to every weight.
_ROUNDING = 1e-4  # A causal block differs by less than this, relative to the size of its output.


@torch.no_grad()
def check_causal(
    attractor_class: Any, config: Any, layer_indices: range, settings: SolverSettings, device: torch.device
) -> None:
    """Raises if changing later tokens changes an earlier token's result.

    A model with such a leak learns to copy the next token. Its loss looks excellent, and it cannot generate.
    The check runs on a new attractor with noisy weights, because output weights that start at zero would hide a leak.

    Args:
        attractor_class: The class of the attractor that is about to train.
        config: Its configuration.
        layer_indices: The numbers of its layers.
        settings: The settings of the solver that trains it.
        device: Where to run the check. Its random state is left as it is.

    Raises:
        ValueError: If the block or the solver is not causal.
    """
    config = copy.deepcopy(config)
    config._attn_implementation = "sdpa"  # Flash attention has no float32.
    settings = replace(settings, tol=0, max_iter=_ITERATIONS)
    accelerators = [] if device.type == "cpu" else [device]

    with torch.random.fork_rng(accelerators, device_type=device.type), torch.autocast(device.type, enabled=False):
        probe = attractor_class(config, layer_indices).to(device, torch.float32)
        for module in probe.modules():
            if hasattr(module, "reset_parameters"):
                module.reset_parameters()
        for weight in probe.parameters():
            weight.add_(torch.randn_like(weight), alpha=_NOISE)
        length = min(_PROBE_LENGTH, config.max_position_embeddings)
        proposal, other = torch.randn(2, 1, length, config.hidden_size, device=device, dtype=torch.float32)
        context = Context.build(config, proposal, None, None, None)

        def solved(tokens: Tensor) -> Tensor:
            # Dropout draws the same masks in every call.
            with torch.random.fork_rng(accelerators, device_type=device.type):
                return probe(tokens, context, settings).value

        expected = solved(proposal)
        for cut in (cut for cut in _CUTS if cut < length):
            changed = solved(torch.cat([proposal[:, :cut], other[:, cut:]], dim=1))
            leak = (changed - expected)[:, :cut].abs().max()
            if leak > _ROUNDING * expected.abs().max():
                block = f"the block {config.attractor_block!r}" if config.attractor_block else "our block"
                raise ValueError(
                    f"With {block} and the solver {settings.method!r}, a token sees later ones, so training would "
                    "learn to copy the answer. Let tokens meet only in causal operations, such as AttractorAttention, "
                    "and take no mean or norm over the sequence."
                )
