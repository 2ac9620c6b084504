"""Time a token in `generate` against the baseline, and how it grows with the prompt."""

import math
from collections.abc import Callable
from statistics import median
from typing import Any
from unittest.mock import patch

import torch

from harness import arguments_parser, attractor, baseline, clock, interleaved, ratio
from modeling_attractor import projection

NEW_TOKENS = 16


class Stopwatch:
    """A streamer. Its first two calls bring the prompt and the token from the prefill."""

    def __init__(self, device: torch.device) -> None:
        self.device, self.times = device, list[float]()

    def put(self, _tokens: torch.Tensor) -> None:
        self.times.append(clock(self.device))

    def end(self) -> None:
        pass


def seconds_a_token(model: Any, prompt_length: int, **solver: Any) -> Callable[[], float]:
    """The prompt's cache is filled once, and each measurement decodes on from it."""
    prompt = torch.randint(model.config.vocab_size, (1, prompt_length), device=model.device)
    with torch.no_grad():
        cache = model(prompt[:, :-1], use_cache=True, logits_to_keep=1, **solver).cache

    def measure() -> float:
        watch = Stopwatch(model.device)
        mask = torch.ones_like(prompt)
        model.generate(
            prompt, attention_mask=mask, cache=cache, max_new_tokens=NEW_TOKENS + 1, streamer=watch, **solver
        )
        cache.crop(prompt_length - 1 - cache.get_seq_length())
        return (watch.times[-1] - watch.times[1]) / NEW_TOKENS

    return measure


def main() -> None:
    arguments = arguments_parser(__doc__).parse_args()
    ours, plain = attractor(arguments.device), baseline(arguments.device)
    measures = {"1 iteration, 512": seconds_a_token(ours, 512, solver_max_iter=1)}
    # The baseline does not slice its products, so this shows the solver's cost by itself.
    unsliced = patch.object(projection, "_MIN_WEIGHTS", math.inf)
    measures["6 iterations unsliced, 512"] = unsliced(seconds_a_token(ours, 512))
    measures["1 iteration unsliced, 512"] = unsliced(seconds_a_token(ours, 512, solver_max_iter=1))
    for length in (512, 192, 1920):
        measures[f"baseline, {length}"] = seconds_a_token(plain, length)
        measures[f"6 iterations, {length}"] = seconds_a_token(ours, length)
    times = interleaved(measures, arguments.repeats)
    for name, seconds in times.items():
        print(f"{name}-token prompt: {1000 * median(seconds):.1f} ms a token")
    for name in ("6 iterations", "1 iteration", "6 iterations unsliced", "1 iteration unsliced"):
        print(f"{name} ÷ baseline: {ratio(times[f'{name}, 512'], times['baseline, 512'])}")
    growth = {
        name: [long / short for long, short in zip(times[f"{name}, 1920"], times[f"{name}, 192"], strict=True)]
        for name in ("6 iterations", "baseline")
    }
    print(f"growth from 192 to 1,920 tokens ÷ the baseline's: {ratio(growth['6 iterations'], growth['baseline'])}")


if __name__ == "__main__":
    main()
