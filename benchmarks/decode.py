"""Time a token in `generate` against the baseline, like for like; and what slicing products over a CPU's cores adds."""

import math
from collections.abc import Callable
from statistics import median
from typing import Any
from unittest.mock import patch

import torch
from transformers import DynamicCache

from harness import arguments_parser, attractor, baseline, clock, interleaved, ratio
from modeling_attractor import layers as lm_projection

SHAPES = ((1, 512), (16, 512), (1, 2048))  # batch and prompt
unsliced = patch.object(lm_projection, "_MIN_WEIGHTS", math.inf)  # the baseline has no such trick


class Stopwatch:
    """A streamer. Its first two calls bring the prompt and the token from the prefill."""

    def __init__(self, device: torch.device) -> None:
        self.device, self.times = device, list[float]()

    def put(self, _tokens: torch.Tensor) -> None:
        self.times.append(clock(self.device))

    def end(self) -> None:
        pass


def seconds_a_token(model: Any, batch: int, length: int, tokens: int = 1, **options: Any) -> Callable[[], float]:
    """After a prompt of `length` tokens, whose keys and values are random: the time does not depend on them."""
    config, mask = model.config, torch.ones(batch, length, dtype=torch.long, device=model.device)
    heads = config.num_attention_heads
    past = torch.randn(batch, heads, length - 1, config.hidden_size // heads, device=model.device)

    def measure() -> float:
        watch, cache = Stopwatch(model.device), DynamicCache(config=config)
        for layer in range(config.num_hidden_layers):
            cache.update(past, past, layer)
        budget = {"max_new_tokens": tokens + 1, "eos_token_id": None, "pad_token_id": None}
        model.generate(mask[:, -1:], attention_mask=mask, cache=cache, streamer=watch, **budget, **options)
        return (watch.times[-1] - watch.times[1]) / tokens

    return measure


def report(title: str, measures: dict[str, Callable[[], float]], repeats: int) -> None:
    """Each against the first."""
    (first, reference), *others = interleaved(measures, repeats).items()
    print(f"{title}, {repeats} rounds: {first} {1000 * median(reference):.1f} ms a token")
    for name, seconds in others:
        print(f"  {name}: {ratio(seconds, reference)}", flush=True)


def main() -> None:
    # Many short turns: a shared machine's speed changes within a second.
    arguments = arguments_parser(__doc__, repeats=121).parse_args()
    ours, plain = attractor(arguments.device, max_position_embeddings=4096), baseline(arguments.device)
    if arguments.device.type == "cpu":
        measure = seconds_a_token(ours, 1, 512)
        measures = {"ours unsliced": unsliced(measure), "sliced": measure}
        report(f"{torch.get_num_threads()} threads", measures, math.ceil(arguments.repeats / 4))
    torch.set_num_threads(1)
    for batch, length in SHAPES:
        measures = {"baseline": seconds_a_token(plain, batch, length)}
        for passes in (6, 1):
            measure = seconds_a_token(ours, batch, length, solver_max_iter=passes)
            measures[f"solver_max_iter={passes}"] = unsliced(measure)
        rounds = math.ceil(arguments.repeats * 512 / (batch * length))
        report(f"One thread, batch {batch}, {length}-token prompt", measures, rounds)


if __name__ == "__main__":
    main()
