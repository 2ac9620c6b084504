"""Checks that the solver is not unreasonably slow on a device.

Both checks time an Attractor model against a plain Transformer of the same size. The Attractor model has 7 backbone
layers and makes 6 iterations of one more layer. The plain model has 8 layers and no solver.
"""

from collections.abc import Callable
from statistics import median
from typing import Any

import torch
from torch import Tensor

from modeling_attractor import AttractorConfig, AttractorForCausalLM

from ..loop.counters import seconds_of

_VOCAB_SIZE = 2048
_NUM_LAYERS = 8
_ITERATIONS = 6
_NUM_TIMINGS = 3
# This is both the width of the models and the length of a row. An accelerator needs more work to be kept busy.
_SIZE_ON_A_CPU = 128
_SIZE_ON_AN_ACCELERATOR = 1024


def training_time_ratio(device: torch.device) -> float:
    """Times a forward and backward pass on two rows of tokens.

    Args:
        device: The device to check.

    Returns:
        The Attractor model's time divided by the plain model's.
    """

    def train(model: AttractorForCausalLM, tokens: Tensor) -> None:
        """Takes the gradient of the loss, without updating any weight."""
        loss = model.train()(tokens, labels=tokens, skip_logits=True).loss
        loss.backward()

    return _time_ratio(train, device)


def decoding_time_ratio(device: torch.device) -> float:
    """Times the generation of 16 tokens after a short prompt.

    Args:
        device: The device to check.

    Returns:
        The Attractor model's time divided by the plain model's.
    """

    def decode(model: AttractorForCausalLM, tokens: Tensor) -> None:
        """Continues the first 8 tokens of the first row."""
        prompt = tokens[:1, :8]
        model.eval().generate(prompt, max_new_tokens=16)

    return _time_ratio(decode, device)


def _time_ratio(work: Callable[[AttractorForCausalLM, Tensor], Any], device: torch.device) -> float:
    """Lets the two models take turns at some work, and returns the median ratio of their times."""
    size = _SIZE_ON_A_CPU if device.type == "cpu" else _SIZE_ON_AN_ACCELERATOR
    with device:
        attractor_model = _random_model(size, num_attractor_layers=1)
        plain_model = _random_model(size, num_attractor_layers=0)
        tokens = torch.randint(_VOCAB_SIZE, (2, size))

    def measure_ratio() -> float:
        """Times each model once, and returns the Attractor model's time divided by the plain model's."""
        attractor_seconds = seconds_of(lambda: work(attractor_model, tokens), device)
        plain_seconds = seconds_of(lambda: work(plain_model, tokens), device)
        return attractor_seconds / plain_seconds

    measure_ratio()  # The first turn only warms up.
    return median(measure_ratio() for _ in range(_NUM_TIMINGS))


def _random_model(width: int, num_attractor_layers: int) -> AttractorForCausalLM:
    """Returns a model that makes a fixed number of iterations, so that its random weights do not decide its time."""
    config = AttractorConfig(
        vocab_size=_VOCAB_SIZE,
        hidden_size=width,
        num_backbone_layers=_NUM_LAYERS - num_attractor_layers,
        num_attractor_layers=num_attractor_layers,
        solver_tol=0,
        solver_max_iter=_ITERATIONS,
    )
    return AttractorForCausalLM(config)
