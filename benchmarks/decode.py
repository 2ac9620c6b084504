"""Time a token in `generate` against the baseline, like for like; and what slicing products over a CPU's cores adds."""

import math
from collections.abc import Callable
from copy import deepcopy
from statistics import median
from typing import Any
from unittest.mock import patch

import torch

from harness import arguments_parser, attractor, baseline, clock, interleaved, ratio
from modeling_attractor import projection

SHAPES = ((1, 512), (16, 512), (1, 2048))  # batch and prompt
unsliced = patch.object(projection, "_MIN_WEIGHTS", math.inf)  # the baseline has no such trick


class Stopwatch:
    """A streamer. Its first two calls bring the prompt and the token from the prefill."""

    def __init__(self, device: torch.device) -> None:
        self.device, self.times = device, list[float]()

    def put(self, _tokens: torch.Tensor) -> None:
        self.times.append(clock(self.device))

    def end(self) -> None:
        pass


@torch.no_grad()
def prompt_cache(model: Any, length: int) -> Any:
    """Of all but the prompt's last token."""
    prompt = torch.randint(model.config.vocab_size, (1, length - 1), device=model.device)
    return model(prompt, use_cache=True, logits_to_keep=1).cache


def seconds_a_token(model: Any, cache: Any, batch: int = 1, tokens: int = 12, **options: Any) -> Callable[[], float]:
    def measure() -> float:
        watch, own = Stopwatch(model.device), deepcopy(cache)
        own.batch_repeat_interleave(batch)
        mask = torch.ones(batch, own.get_seq_length() + 1, dtype=torch.long, device=model.device)
        budget = {"max_new_tokens": tokens + 1, "eos_token_id": None}
        model.generate(mask[:, -1:], attention_mask=mask, cache=own, streamer=watch, **budget, **options)
        return (watch.times[-1] - watch.times[1]) / tokens

    return measure


def report(title: str, measures: dict[str, Callable[[], float]], repeats: int) -> None:
    """Each against the first."""
    (first, reference), *others = interleaved(measures, repeats).items()
    print(f"{title}: {first} {1000 * median(reference):.1f} ms a token")
    for name, seconds in others:
        print(f"  {name}: {ratio(seconds, reference)}", flush=True)


def main() -> None:
    arguments = arguments_parser(__doc__).parse_args()
    ours, plain = attractor(arguments.device, max_position_embeddings=4096), baseline(arguments.device)
    lengths = {length for _, length in SHAPES}
    caches = {(model, length): prompt_cache(model, length) for model in (ours, plain) for length in lengths}
    if arguments.device.type == "cpu":
        measure = seconds_a_token(ours, caches[ours, 512])
        measures = {"ours unsliced": unsliced(measure), "sliced": measure}
        report(f"{torch.get_num_threads()} threads", measures, arguments.repeats)
    torch.set_num_threads(1)
    for batch, length in SHAPES:
        measures = {"baseline": seconds_a_token(plain, caches[plain, length], batch)}
        for passes in (6, 1):
            measure = seconds_a_token(ours, caches[ours, length], batch, solver_max_iter=passes)
            measures[f"solver_max_iter={passes}"] = unsliced(measure)
        report(f"One thread, batch {batch}, {length}-token prompt", measures, arguments.repeats)


if __name__ == "__main__":
    main()
