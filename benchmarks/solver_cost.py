"""Measures the share of a solve's time that goes to the solver's own arithmetic, and not to the attractor's layers.

    python benchmarks/solver_cost.py --repeats 9

It times a solve of a whole prompt at 140m, and a solve of one token after that prompt is in the cache.

A solve applies a function, called the map, until its result stops changing. The map runs the attractor's layers. The
rest of the time is the solver's own: choosing the next point, and testing whether to stop. 140m is the preset with 140
million parameters, here with random weights and six iterations.
"""

from collections.abc import Callable
from statistics import median
from typing import Any
from unittest.mock import patch

import torch

from harness import benchmark_parser, prepare_process, read_clock
from random_models import attractor_model

PROMPT_LENGTH = 512
# This tolerance is never met, so every iteration also pays for the stopping rule.
UNREACHABLE_TOLERANCE = {"solver_tol": 1e-30, "solver_min_iter": 1}


class TimedFunction:
    """This wrapper of a function adds up the time of its calls.

    Args:
        function: The function.
        device: The device that the function computes on.

    Attributes:
        seconds: The time of all calls so far.
    """

    def __init__(self, function: Callable[..., Any], device: torch.device) -> None:
        self.function = function
        self.device = device
        self.seconds = 0.0

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        """Calls the function, adds its time to `seconds`, and returns its result."""
        started = read_clock(self.device)
        result = self.function(*args, **kwargs)
        self.seconds += read_clock(self.device) - started
        return result


def solver_share(model: Any, work: Callable[[], Any]) -> float:
    """Measures how much of a solve is spent outside the map that it iterates.

    Args:
        model: An Attractor language model.
        work: A function that runs the model.

    Returns:
        The share of the solve's time, from 0 to 1.
    """
    attractor = model.model.attractor
    # The attractor's `forward` is the whole solve, which calls `map` in every iteration.
    timed_solve = TimedFunction(attractor.forward, model.device)
    timed_map = TimedFunction(attractor.map, model.device)
    with patch.object(attractor, "forward", timed_solve), patch.object(attractor, "map", timed_map):
        work()
    return 1 - timed_map.seconds / timed_solve.seconds


@torch.no_grad()
def main() -> None:
    """Runs the benchmark."""
    arguments = benchmark_parser(__doc__, repeats=5).parse_args()
    prepare_process()
    model = attractor_model(arguments.device)
    prompt = torch.randint(model.config.vocab_size, (1, PROMPT_LENGTH), device=arguments.device)
    cache = model(prompt, logits_to_keep=1).cache

    workloads = {
        f"{PROMPT_LENGTH} tokens": lambda: model.model(prompt, use_cache=False, **UNREACHABLE_TOLERANCE),
        "one cached token": lambda: model.model(prompt[:, :1], cache=cache, **UNREACHABLE_TOLERANCE),
    }
    for description, work in workloads.items():
        share = median(solver_share(model, work) for _ in range(arguments.repeats))
        print(f"140m, {description}: the solver's own share is {share:.1%}")


if __name__ == "__main__":
    main()
