"""The share of a solve's time that goes to the solver's own arithmetic, and not to the map."""

from collections.abc import Callable
from statistics import median
from typing import Any
from unittest.mock import patch

import torch

from harness import arguments_parser, attractor, clock


def spent_in(owner: Any, method: str, device: torch.device, total: list[float]) -> Any:
    """A patch that adds the method's time to `total[0]`."""
    original = getattr(owner, method)

    def measured(*args: Any, **kwargs: Any) -> Any:
        started = clock(device)
        result = original(*args, **kwargs)
        total[0] += clock(device) - started
        return result

    return patch.object(owner, method, measured)


def own_share(model: Any, action: Callable[[], Any]) -> float:
    """The share of the solve that is spent outside the map."""
    solving, mapping, module = [0.0], [0.0], model.model.attractor
    with spent_in(module, "forward", model.device, solving), spent_in(module, "map", model.device, mapping):
        action()
    return 1 - mapping[0] / solving[0]


@torch.no_grad()
def main() -> None:
    arguments = arguments_parser(__doc__).parse_args()
    device, repeats = arguments.device, arguments.repeats

    wide = attractor(device)
    prompt = torch.randint(wide.config.vocab_size, (1, 512), device=device)
    cache = wide(prompt, logits_to_keep=1).cache
    # A tolerance that is never met, so that the stopping rule is paid for too.
    budget = {"solver_tol": 1e-30, "solver_min_iter": 1}
    for name, action in (
        ("512 tokens", lambda: wide.model(prompt, use_cache=False, **budget)),
        ("one cached token", lambda: wide.model(prompt[:, :1], cache=cache, **budget)),
    ):
        print(f"140m, {name}: the solver's own share is {median(own_share(wide, action) for _ in range(repeats)):.1%}")


if __name__ == "__main__":
    main()
