"""Splits work between the processes of `accelerate launch`, and gathers the results.

Every function here also works in a single process with no process group. In a group, all processes must make the same
calls of `from_all_processes`, `summed_over_processes` and `on_main_process`, because each call waits for the others.
"""

from collections.abc import Callable, Sequence
from typing import Any, TypeVar

from torch import distributed

T = TypeVar("T")


def _is_in_group() -> bool:
    """Returns whether this process belongs to a process group."""
    return distributed.is_available() and distributed.is_initialized()


def _rank() -> int:
    """Returns the index of this process."""
    return distributed.get_rank() if _is_in_group() else 0


def num_processes() -> int:
    """Returns the number of processes that share the work, which is 1 without a process group."""
    return distributed.get_world_size() if _is_in_group() else 1


def is_main_process() -> bool:
    """Returns whether this is the process that prints results and writes files."""
    return _rank() == 0


def process_share(items: Sequence[T]) -> Sequence[T]:
    """Picks the items that this process works on. They are dealt out in turn, like cards.

    Args:
        items: The same items in every process.

    Returns:
        This process's items, of which there may be none.
    """
    return items[_rank() :: num_processes()]


def from_all_processes(item: T) -> list[T]:
    """Gathers one object from each process.

    Args:
        item: This process's object, which must be picklable.

    Returns:
        Every process's object, in the order of their ranks.
    """
    gathered = [item] * num_processes()
    if len(gathered) > 1:
        distributed.all_gather_object(gathered, item)
    return gathered


def summed_over_processes(totals: dict[str, float]) -> dict[str, float]:
    """Adds up named totals over all processes.

    Args:
        totals: This process's totals. A name that it lacks counts as 0.

    Returns:
        The sum for each name that any process has.
    """
    gathered = from_all_processes(totals)
    names = dict.fromkeys(name for process_totals in gathered for name in process_totals)
    return {name: sum(process_totals.get(name, 0) for process_totals in gathered) for name in names}


def on_main_process(action: Callable[[], T]) -> T:
    """Runs a function on the main process alone, while the other processes wait for its result.

    A `ValueError` or an `OSError` is sent to the other processes too, so that they stop with the same message and do
    not wait for a result that never comes.

    Args:
        action: The function. Its result must be picklable.

    Returns:
        Its result, in every process.

    Raises:
        ValueError: In every process, if the function raises one.
        OSError: Likewise.
    """
    if num_processes() == 1:
        return action()
    result: Any = None
    failure: Exception | None = None
    if is_main_process():
        try:
            result = action()
        except (ValueError, OSError) as error:
            failure = _picklable(error)
    outcome = [result, failure]
    distributed.broadcast_object_list(outcome, src=0)
    result, failure = outcome
    if failure is not None:
        raise failure
    return result


def _picklable(error: ValueError | OSError) -> Exception:
    """Replaces another library's error, which may not survive pickling, by a built-in one with the same message."""
    if type(error).__module__.startswith(("builtins", "attractor_")):
        return error
    return OSError(str(error)) if isinstance(error, OSError) else ValueError(str(error))
