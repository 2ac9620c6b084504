"""Splits an evaluation between the processes of `accelerate launch`, and shows its progress."""

import sys
from collections.abc import Callable, Iterable, Sequence
from typing import Any, TypeVar

from torch import distributed
from tqdm import tqdm

T = TypeVar("T")

_SECONDS_BETWEEN_LINES = 30
_LINE_FORMAT = "{desc}: {n_fmt} of {total_fmt} after {elapsed}, {remaining} to go{postfix}"


def _rank_and_count() -> tuple[int, int]:
    started = distributed.is_available() and distributed.is_initialized()
    return (distributed.get_rank(), distributed.get_world_size()) if started else (0, 1)


def is_main_process() -> bool:
    return _rank_and_count()[0] == 0


def own_share(items: Sequence[T]) -> Sequence[T]:
    rank, count = _rank_and_count()
    return items[rank::count]


def from_all_processes(item: T) -> list[T]:
    """Every process's `item`, in the order of their ranks."""
    gathered = [item] * _rank_and_count()[1]
    if len(gathered) > 1:
        distributed.all_gather_object(gathered, item)
    return gathered


def on_main_process(action: Callable[[], T]) -> T:
    """Runs it there alone. Every process gets its result, or its refusal."""
    if _rank_and_count()[1] == 1:
        return action()
    outcome: list[Any] = [None, None]
    if is_main_process():
        try:
            outcome[0] = action()
        except (ValueError, OSError) as error:
            # Some libraries' errors cannot be pickled.
            ours = type(error).__module__.startswith(("builtins", "attractor_"))
            outcome[1] = error if ours else (OSError if isinstance(error, OSError) else ValueError)(str(error))
    distributed.broadcast_object_list(outcome, src=0)
    if outcome[1] is not None:
        raise outcome[1]
    return outcome[0]


def summed_over_processes(totals: dict[str, float]) -> dict[str, float]:
    gathered = from_all_processes(totals)
    return {name: sum(part.get(name, 0) for part in gathered) for name in set().union(*gathered)}


class _WholeLines:
    """Stands in for tqdm's file, and writes each update as a line of its own on standard error."""

    def write(self, text: str) -> None:
        if text.strip():
            print(text.strip(), file=sys.stderr, flush=True)

    def flush(self) -> None:
        """Does nothing, since each line is flushed as it is written."""


def progress_bar(items: Iterable[Any] | None = None, *, show: bool = True, **options: Any) -> tqdm:
    """Shows progress on the main process's standard error.

    A terminal gets a bar. A file or a pipe gets a plain line every 30 seconds, and nothing for shorter work.

    Args:
        items: What to iterate over, if the caller does not call `update` itself.
        show: Whether to show anything.
        **options: The arguments of `tqdm`.

    Returns:
        The `tqdm` object.
    """
    disable = not (show and is_main_process())
    if sys.stderr.isatty():
        return tqdm(items, disable=disable, dynamic_ncols=True, **options)
    options.setdefault("desc", "progress")
    options.update(mininterval=_SECONDS_BETWEEN_LINES, delay=_SECONDS_BETWEEN_LINES, miniters=1, position=0)
    return tqdm(items, disable=disable, file=_WholeLines(), bar_format=_LINE_FORMAT, **options)
