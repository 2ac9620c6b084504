"""Provides the command line and the timing that the benchmarks share.

The speed of a shared machine can change within a second. So a benchmark does not time one thing after another. The
things that it compares take turns for several rounds, and it reports the median of their ratios within a round.
"""

import argparse
import time
from collections.abc import Callable
from statistics import median
from typing import Any

import torch
from transformers.utils import logging

from attractor_hub.loading import checked_device
from attractor_training.loop.hardware import has_fast_bfloat16, keep_freed_memory

# A timer does some work each time that it is called, and returns the seconds that the work took.
Timer = Callable[[], float]


def benchmark_parser(description: str | None, repeats: int | None = None) -> argparse.ArgumentParser:
    """Makes a parser with the flags that benchmarks share.

    Args:
        description: The text that `--help` begins with.
        repeats: The default of `--repeats`. With None, the benchmark has no such flag.

    Returns:
        The parser, to which a benchmark can add its own arguments.
    """
    parser = argparse.ArgumentParser(description=description, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument(
        "--device",
        type=checked_device,
        default=checked_device(None),
        help="the device to measure on, such as cpu or cuda (default: the best there is)",
    )
    if repeats is not None:
        parser.add_argument("--repeats", type=int, default=repeats, help=f"the rounds to time (default: {repeats})")
    return parser


def add_precision_flag(parser: argparse.ArgumentParser) -> None:
    """Adds the flag `--precision` to `parser`. `uses_bfloat16` reads its value."""
    parser.add_argument(
        "--precision",
        choices=("bfloat16", "float32"),
        help="the precision to compute in (default: bfloat16 if the device supports it natively)",
    )


def uses_bfloat16(arguments: argparse.Namespace) -> bool:
    """Returns whether the parsed `arguments` ask for bfloat16, by `--precision` or else by the device."""
    if arguments.precision is None:
        return has_fast_bfloat16(arguments.device)
    return arguments.precision == "bfloat16"


def prepare_process() -> None:
    """Seeds torch, hides progress bars, and sets up the memory allocator as the `attractor` command does.

    The allocator is told to keep freed memory. Otherwise it would return each large tensor to the system, and the times
    would include fetching it again page by page.
    """
    keep_freed_memory()
    logging.disable_progress_bar()
    torch.manual_seed(0)


def read_clock(device: torch.device) -> float:
    """Waits until `device` has finished its queued work, and returns the time in seconds."""
    if device.type != "cpu":
        torch.accelerator.synchronize(device)
    return time.perf_counter()


def timer_for(work: Callable[[], Any], device: torch.device) -> Timer:
    """Makes a timer from a function.

    Args:
        work: The function to time.
        device: The device that the function computes on.

    Returns:
        A function that calls `work` once, and returns the seconds that it took.
    """

    def timer() -> float:
        """Calls `work` once, and returns its seconds, including the wait for the device to finish."""
        started = read_clock(device)
        work()
        return read_clock(device) - started

    return timer


def take_turns(timers: dict[str, Timer], repeats: int, warm_up: bool = True) -> dict[str, list[float]]:
    """Calls several timers in turn, so that a drift in the machine's speed affects them all alike.

    Args:
        timers: The timers, by name.
        repeats: The number of rounds.
        warm_up: Whether to begin with one more round, whose times are discarded.

    Returns:
        The seconds of each round, by the name of the timer.
    """
    if warm_up:
        for timer in timers.values():
            timer()
    seconds: dict[str, list[float]] = {name: [] for name in timers}
    for _ in range(repeats):
        for name, timer in timers.items():
            seconds[name].append(timer())
    return seconds


def format_ratio(numerators: list[float], denominators: list[float]) -> str:
    """Divides two timers' seconds round by round, and writes the median ratio and the range of the ratios.

    Args:
        numerators: The seconds of one timer in each round.
        denominators: The seconds of the other timer in the same rounds.

    Returns:
        Text such as `"1.50 (1.13 to 2.07)"`.
    """
    ratios = [numerator / denominator for numerator, denominator in zip(numerators, denominators, strict=True)]
    return f"{median(ratios):.2f} ({min(ratios):.2f} to {max(ratios):.2f})"
