"""Measures what a deep problem costs, on a model that the `cups` recipe has trained.

    python benchmarks/depth.py runs/cups

A game of cups needs more iterations the more swaps it has. The benchmark shows how the time to answer grows with the
swaps, how many iterations solving in blocks saves, and how the memory of two gradients grows with the iterations.

In a game of cups, a ball lies under one cup, the cups are swapped in pairs, and the model must say where the ball is.
To solve in blocks is to find the fixed point of a few tokens at a time, from left to right, and not of all at once. The
"truncated" gradient differentiates only the last few iterations, and the "unrolled" one all of them.
"""

from functools import partial
from itertools import pairwise
from statistics import median
from typing import Any

import torch
from torch import Tensor

from attractor_hub.loading import load_language_model
from attractor_training.loop.counters import allocated_peak
from attractor_training.tasks.sequence_encoding import SequenceEncoder
from harness import benchmark_parser, format_ratio, prepare_process, take_turns, timer_for

NUM_GAMES = 4
# These are the lengths of the games that are timed, and of the games whose iterations are counted.
TIMED_SWAPS = (250, 1000, 4000)
COUNTED_SWAPS = 192
# The memory of a training step is compared at these two numbers of iterations.
FEW_ITERATIONS = 8
MANY_ITERATIONS = 64


def generate_games(tokenizer: Any, num_swaps: int, num_games: int, device: torch.device) -> Tensor:
    """Generates games of cups that the model was not trained on.

    Args:
        tokenizer: The model's tokenizer.
        num_swaps: The number of swaps in each game.
        num_games: The number of games.
        device: The device to put them on.

    Returns:
        Their token ids, of shape (num_games, length).
    """
    # The last argument is the seed, which may be any text.
    games = SequenceEncoder(tokenizer).generated("cups", num_swaps, num_games, "test 0")
    return torch.tensor([game.tokens for game in games], device=device)


def print_time_against_length(model: Any, tokenizer: Any, repeats: int) -> None:
    """Prints how much longer the model takes to answer as the games get longer.

    Args:
        model: The trained model.
        tokenizer: Its tokenizer.
        repeats: The number of rounds, each of which times every length once.
    """
    timers = {}
    for num_swaps in TIMED_SWAPS:
        games = generate_games(tokenizer, num_swaps, NUM_GAMES, model.device)
        timers[f"{num_swaps:,}"] = timer_for(partial(model.generate, games), model.device)
    seconds = take_turns(timers, repeats)
    for shorter, longer in pairwise(seconds):
        ratio = format_ratio(seconds[longer], seconds[shorter])
        print(f"{longer} swaps ({median(seconds[longer]):.1f} s) ÷ {shorter}: {ratio}")


@torch.no_grad()
def print_iterations_in_blocks(model: Any, tokenizer: Any) -> None:
    """Prints the iterations that a token needs when a game is solved in blocks, and when it is solved at once.

    Args:
        model: The trained model.
        tokenizer: Its tokenizer.
    """
    games = generate_games(tokenizer, COUNTED_SWAPS, NUM_GAMES, model.device)
    # None keeps the model's own block size, and 0 turns blocks off.
    for description, block_size in (("in blocks", None), ("at once", 0)):
        iterations = model(games, solver_block_size=block_size, solver_max_iter=1000).solver_iterations
        print(f"{COUNTED_SWAPS} swaps {description}: {iterations.float().mean():.1f} iterations a token")


def print_memory_against_iterations(model: Any, tokenizer: Any) -> None:
    """Prints how the memory of a training step grows with the iterations, for two kinds of gradient.

    Args:
        model: The trained model. It is left in training mode, with the last kind of gradient.
        tokenizer: Its tokenizer.
    """
    games = generate_games(tokenizer, num_swaps=48, num_games=32, device=model.device)

    def training_step(iterations: int) -> None:
        """Runs a forward and backward pass with exactly this many iterations, on all tokens at once."""
        loss = model(games, labels=games, solver_tol=0, solver_max_iter=iterations, solver_block_size=0).loss
        loss.backward()
        model.zero_grad()

    model.train()
    for gradient in ("truncated", "unrolled"):
        model.config.gradient = gradient
        bytes_at_few = allocated_peak(partial(training_step, FEW_ITERATIONS), model.device)
        bytes_at_many = allocated_peak(partial(training_step, MANY_ITERATIONS), model.device)
        print(
            f"{gradient}: {bytes_at_many / 1e6:.1f} MB at {MANY_ITERATIONS} iterations ÷ "
            f"{bytes_at_few / 1e6:.1f} MB at {FEW_ITERATIONS}: {bytes_at_many / bytes_at_few:.3f}"
        )


def main() -> None:
    """Runs the benchmark."""
    parser = benchmark_parser(__doc__, repeats=3)
    parser.add_argument("model", help="the folder of a run of the cups recipe")
    arguments = parser.parse_args()
    prepare_process()
    model, tokenizer = load_language_model(arguments.model, arguments.device)

    print_time_against_length(model, tokenizer, arguments.repeats)
    print_iterations_in_blocks(model, tokenizer)
    print_memory_against_iterations(model, tokenizer)


if __name__ == "__main__":
    main()
