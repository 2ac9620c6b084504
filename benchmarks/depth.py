"""What blocks cost as an input grows, and the memory of the truncated gradient against the number of passes."""

from functools import partial
from statistics import median

import torch

from attractor_hub.loading import load_language_model
from attractor_training.loop.counters import allocated_peak
from attractor_training.tasks.sequence_encoding import SequenceEncoder
from harness import arguments_parser, interleaved, ratio, timed

SWAPS, GAMES = (250, 1000, 4000), 4


def main() -> None:
    parser = arguments_parser(__doc__, repeats=3)
    parser.add_argument("model", help="a run of the cups recipe")
    arguments = parser.parse_args()
    device = arguments.device
    model, tokenizer = load_language_model(arguments.model, device)

    def games(swaps: int, count: int) -> torch.Tensor:
        drawn = SequenceEncoder(tokenizer).generated("cups", swaps, count, "test 0")
        return torch.tensor([game.tokens for game in drawn], device=device)

    answering = {f"{swaps:,}": timed(partial(model.generate, games(swaps, GAMES)), device) for swaps in SWAPS}
    times = interleaved(answering, arguments.repeats)
    for short, long in zip(list(times), list(times)[1:], strict=False):
        print(f"{long} swaps ({median(times[long]):.1f} s) ÷ {short}: {ratio(times[long], times[short])}")
    with torch.no_grad():
        for name, size in (("in blocks", None), ("at once", 0)):
            passes = model(games(192, GAMES), solver_block_size=size, solver_max_iter=1000).solver_iterations
            print(f"192 swaps {name}: {passes.float().mean():.1f} passes a token")

    batch = games(48, 32)

    def step(passes: int) -> None:
        budget = {"solver_tol": 0, "solver_max_iter": passes, "solver_block_size": 0}
        model(batch, labels=batch, **budget).loss.backward()
        model.zero_grad()

    model.train()
    for model.config.gradient in ("truncated", "unrolled"):
        few, many = (allocated_peak(partial(step, passes), device) for passes in (8, 64))
        print(f"{model.config.gradient}: {many / 1e6:.1f} MB at 64 passes ÷ {few / 1e6:.1f} MB at 8: {many / few:.3f}")


if __name__ == "__main__":
    main()
