"""What the benchmarks share: the two models, and timing that compares them within one run."""

import argparse
import time
from collections.abc import Callable
from statistics import median
from typing import Any

import torch
from transformers import NanoChatConfig, NanoChatForCausalLM
from transformers.utils import logging

from attractor_hub.loading import checked_device
from attractor_training.loop.hardware import keep_freed_memory
from modeling_attractor import AttractorConfig, AttractorForCausalLM


def arguments_parser(description: str | None, repeats: int | None = 5) -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--device", type=checked_device, default=checked_device(None))
    if repeats:
        parser.add_argument("--repeats", type=int, default=repeats)
    keep_freed_memory()
    logging.disable_progress_bar()
    torch.manual_seed(0)
    return parser


def with_random_weights(model_class: Any, config: Any, device: torch.device) -> Any:
    """Skips the real initialization, which is slow and leaves the backbone's output projections at zero."""
    with torch.device("meta"):
        shapes = {name: weight.shape for name, weight in model_class(config).named_parameters()}
    weights = {
        name: 0.02 * torch.randn(shape) if len(shape) > 1 else torch.ones(shape) for name, shape in shapes.items()
    }
    return model_class.from_pretrained(None, config=config, state_dict=weights).to(device)


def attractor(device: torch.device, preset: str = "140m", **overrides: Any) -> AttractorForCausalLM:
    """With no tolerance, so that random weights do not decide how long a solve takes."""
    config = AttractorConfig.from_preset(preset, **{"solver_tol": 0, "solver_max_iter": 6} | overrides)
    return with_random_weights(AttractorForCausalLM, config, device)


def baseline(device: torch.device, preset: str = "140m") -> NanoChatForCausalLM:
    """The same blocks and parameter count, with no solver."""
    ours = AttractorConfig.from_preset(preset)
    shared = ("vocab_size", "hidden_size", "intermediate_size", "num_attention_heads", "num_hidden_layers")
    config = NanoChatConfig(
        **{name: getattr(ours, name) for name in shared},
        tie_word_embeddings=True,
        final_logit_softcapping=None,
        eos_token_id=None,
    )
    return with_random_weights(NanoChatForCausalLM, config, device)


def clock(device: torch.device) -> float:
    if device.type != "cpu":
        torch.accelerator.synchronize(device)
    return time.perf_counter()


def timed(action: Callable[[], Any], device: torch.device) -> Callable[[], float]:
    def measure() -> float:
        started = clock(device)
        action()
        return clock(device) - started

    return measure


def interleaved(measures: dict[str, Callable[[], float]], repeats: int, warm_up: bool = True) -> dict[str, list[float]]:
    """Takes turns, so that a drift in the machine's speed reaches all alike."""
    rounds = [{name: measure() for name, measure in measures.items()} for _ in range(warm_up + repeats)]
    return {name: [taken[name] for taken in rounds[warm_up:]] for name in measures}


def ratio(numerators: list[float], denominators: list[float]) -> str:
    """The median of the rounds' ratios, and their range."""
    ratios = [above / below for above, below in zip(numerators, denominators, strict=True)]
    return f"{median(ratios):.2f} ({min(ratios):.2f} to {max(ratios):.2f})"
