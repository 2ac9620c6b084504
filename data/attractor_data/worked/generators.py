"""Lists the tasks of which this package generates worked examples. Each name also serves as a recipe's `data`."""

from collections.abc import Callable
from random import Random

from .examples import WorkedExample
from .liars import LIARS, draw_liars
from .rooms import draw_rooms
from .swaps import draw_shuffles, draw_swaps

# A generator takes a source of random choices and a number of steps, and draws one example.
Generator = Callable[[Random, int], WorkedExample]

STORY_GENERATORS: dict[str, Generator] = {
    LIARS: draw_liars,
    "rooms": draw_rooms,
    "swaps": draw_swaps,
    "shuffles": draw_shuffles,
}


def generate_examples(task: str, count: int, num_steps: int, purpose: str) -> list[WorkedExample]:
    """Draws examples of one length. The same arguments always give the same examples.

    Args:
        task: A key of `STORY_GENERATORS`.
        count: The number of examples.
        num_steps: The number of steps in each.
        purpose: Any text. Training, validation and tests each put their own word in it, so they never share a stream.

    Returns:
        The examples.
    """
    rng = Random(f"{task} {num_steps} {purpose}")
    return [STORY_GENERATORS[task](rng, num_steps) for _ in range(count)]
