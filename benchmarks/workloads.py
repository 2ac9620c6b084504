"""Defines the work that several benchmarks measure: decoding a token, and a training step.

A timer is a function that does some work each time that it is called, and returns the seconds that it took. Timers that
are compared take turns, and a round calls each of them once.
"""

import math
from collections import Counter
from statistics import median
from typing import Any
from unittest.mock import patch

import torch
from torch import Tensor
from torch.utils._python_dispatch import TorchDispatchMode
from transformers import DynamicCache

from harness import Timer, format_ratio, read_clock, take_turns
from modeling_attractor import layers


class TokenStopwatch:
    """This streamer for `generate` notes the time at which each token arrives.

    Args:
        device: The device that the model computes on.
    """

    def __init__(self, device: torch.device) -> None:
        self.device = device
        self.times: list[float] = []

    def put(self, _token_ids: Tensor) -> None:
        """Notes the time. `generate` calls this method with the prompt, and then with each new token."""
        self.times.append(read_clock(self.device))

    def end(self) -> None:
        """Does nothing. `generate` calls this method when it has finished."""

    def seconds_after_first_token(self) -> float:
        """Returns the time from the first new token to the last, which leaves out the work on the prompt."""
        return self.times[-1] - self.times[1]


def decoding_timer(model: Any, batch_size: int, prompt_length: int, num_tokens: int = 1, **options: Any) -> Timer:
    """Makes a timer of the seconds that `generate` takes for each token after a long prompt.

    The prompt is never computed. The cache is filled with random keys and values, which take as long to attend to.

    Args:
        model: The language model.
        batch_size: The number of rows.
        prompt_length: The number of tokens that come before the new ones.
        num_tokens: The number of tokens to average over.
        **options: Further arguments of `generate`.

    Returns:
        The timer.
    """
    config = model.config
    head_size = config.hidden_size // config.num_attention_heads
    cached_shape = (batch_size, config.num_attention_heads, prompt_length - 1, head_size)
    cached_states = torch.randn(cached_shape, device=model.device)
    last_prompt_token = torch.ones(batch_size, 1, dtype=torch.long, device=model.device)
    attention_mask = torch.ones(batch_size, prompt_length, dtype=torch.long, device=model.device)

    def timer() -> float:
        """Fills a new cache, decodes from it, and returns the mean seconds for a token."""
        cache = DynamicCache(config=config)
        for layer_index in range(config.num_hidden_layers):
            cache.update(cached_states, cached_states, layer_index)
        stopwatch = TokenStopwatch(model.device)
        model.generate(
            last_prompt_token,
            attention_mask=attention_mask,
            cache=cache,
            streamer=stopwatch,
            max_new_tokens=num_tokens + 1,  # The first new token only starts the stopwatch.
            eos_token_id=None,
            pad_token_id=None,
            **options,
        )
        return stopwatch.seconds_after_first_token() / num_tokens

    return timer


def without_slicing(timer: Timer) -> Timer:
    """Turns off an optimization for CPUs while a timer runs, so that a comparison shows the cost of the solver alone.

    To decode on a CPU, an Attractor model slices each large matrix product so that all cores work on it. The models
    that it is compared with do not.

    Args:
        timer: A timer of an Attractor model's decoding.

    Returns:
        A timer of the same work, in which no matrix is large enough to be sliced.
    """

    def unsliced_timer() -> float:
        """Runs the timer while `_MIN_WEIGHTS`, the size from which a layer is sliced, is out of reach."""
        with patch.object(layers, "_MIN_WEIGHTS", math.inf):
            return timer()

    return unsliced_timer


def print_decoding_times(title: str, timers: dict[str, Timer], repeats: int) -> None:
    """Lets several timers of decoding take turns, and prints the first one's time and the others' ratios to it.

    Args:
        title: The words that the first line begins with.
        timers: The timers, by name.
        repeats: The number of rounds.
    """
    seconds = take_turns(timers, repeats)
    reference_name, *other_names = timers
    reference_seconds = seconds[reference_name]
    print(f"{title}, {repeats} rounds: {reference_name} {1000 * median(reference_seconds):.1f} ms a token")
    for name in other_names:
        print(f"  {name}: {format_ratio(seconds[name], reference_seconds)}", flush=True)


class _OperatorCounter(TorchDispatchMode):
    """This mode counts the operators that torch dispatches, apart from views, which launch no kernel."""

    def __init__(self) -> None:
        super().__init__()
        self.counts: Counter[str] = Counter()

    def __torch_dispatch__(self, operator: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        # Some views, such as `_unsafe_view`, are not marked as views.
        """Runs one operator, and counts it under its name unless it is a view."""
        is_view = operator.is_view or "view" in operator.__name__
        if not is_view:
            name_without_overload = operator.__name__.partition(".")[0]
            self.counts[name_without_overload] += 1
        return operator(*args, **(kwargs or {}))


@torch.no_grad()
def count_decoding_operators(model: Any, **solver_settings: Any) -> Counter[str]:
    """Counts the operators that a model dispatches to decode one token after a short prompt.

    An operator is one call of a torch function, such as `mm`. On a GPU each is a kernel launch, so the count measures
    overhead without the noise of a clock. Views are not counted.

    Args:
        model: The language model.
        **solver_settings: Arguments of its `forward`, such as `solver_tol`.

    Returns:
        The count of each operator, by name.
    """
    tokens = torch.randint(model.config.vocab_size, (1, 9), device=model.device)
    cache = model(tokens[:, :-1], use_cache=True, **solver_settings).cache
    with _OperatorCounter() as counter:
        model(tokens[:, -1:], cache=cache, **solver_settings)
    return counter.counts


def forward_and_backward(model: Any, tokens: Tensor, bfloat16: bool, **options: Any) -> None:
    """Does the work of a training step without the optimizer, and leaves the model in training mode.

    Args:
        model: The language model.
        tokens: The token ids, of shape (batch, length).
        bfloat16: Whether the forward pass runs under bfloat16 autocast.
        **options: Further arguments of the model's `forward`.
    """
    model.train()
    with torch.autocast(model.device.type, torch.bfloat16, enabled=bfloat16):
        loss = model(tokens, labels=tokens, use_cache=False, **options).loss
    loss.backward()
    model.zero_grad()
