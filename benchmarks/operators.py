"""Operators dispatched for one decoded token, views aside, against the baseline. On a GPU each is a launch."""

from collections import Counter
from typing import Any

import torch
from torch.utils._python_dispatch import TorchDispatchMode

from harness import arguments_parser, attractor, baseline


class Operators(TorchDispatchMode):
    def __init__(self) -> None:
        super().__init__()
        self.counts = Counter[str]()

    def __torch_dispatch__(self, operation: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if not (operation.is_view or "view" in operation.__name__):
            self.counts[operation.__name__.partition(".")[0]] += 1
        return operation(*args, **kwargs or {})


@torch.no_grad()
def counted(model: Any, **solver: Any) -> Counter[str]:
    tokens = torch.randint(model.config.vocab_size, (1, 9), device=model.device)
    cache = model(tokens[:, :-1], use_cache=True, **solver).cache
    with Operators() as operators:
        model(tokens[:, -1:], cache=cache, **solver)
    return operators.counts


def main() -> None:
    device = arguments_parser(__doc__, repeats=None).parse_args().device
    plain, ours = counted(baseline(device)).total(), attractor(device)
    for name, solver in {
        "no tolerance": {},
        "the preset's tolerance": {"solver_tol": 3e-4},
        "a tolerance below rounding": {"solver_tol": 1e-9},
        "the same, tested from the first pass": {"solver_tol": 1e-9, "solver_min_iter": 1},
    }.items():
        counts = counted(ours, **solver)
        print(f"6 passes, {name}: {counts.total()} ÷ {plain} = {counts.total() / plain:.2f}")
    print(", ".join(f"{name} {count}" for name, count in counts.most_common(12)))


if __name__ == "__main__":
    main()
