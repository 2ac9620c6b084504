"""Splits an evaluation between the processes of `accelerate launch`, and shows its progress."""

from collections.abc import Callable, Iterable, Sequence
from typing import Any, TypeVar

from torch import distributed
from tqdm import tqdm

T = TypeVar("T")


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


def progress_bar(items: Iterable[Any] | None = None, *, show: bool = True, **options: Any) -> tqdm:
    """On the main process's standard error."""
    return tqdm(items, disable=not (show and is_main_process()), dynamic_ncols=True, **options)
