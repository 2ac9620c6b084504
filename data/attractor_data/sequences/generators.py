"""Generates two tasks, "cups" and "sums", that need more sequential steps the longer they are.

Each task multiplies out a sequence of elements of a group that is not solvable, such as the permutations of five cups.
That problem is complete for NC¹, the class of problems that circuits of logarithmic depth solve (Barrington, 1989). A
Transformer of fixed depth is believed to be unable to solve it at every length. To add a task, give it an entry in
`GENERATORS`.

A *step* is one word that changes the state: a swap of two cups, or an addition.
"""

from collections.abc import Callable
from itertools import combinations, permutations
from random import Random
from typing import NamedTuple

_CUPS = ["1", "2", "3", "4", "5"]
_SWAPS = list(combinations(_CUPS, 2))

_VARIABLES = ["a", "b", "c"]
_MODULUS = 5
# A variable that this many statements in a row have left unchanged is the next to change. So every variable's current
# value was assigned only a few statements ago, and a model with a short sliding window can see it.
_MAX_IDLE_STATEMENTS = 3


class GeneratedSequence(NamedTuple):
    """Holds one sequence of a task.

    Attributes:
        words: The input. Each word is one token.
        labels: The answer that is due after each word, or None where there is none.
    """

    words: list[str]
    labels: list[str | None]


class SequenceGenerator(NamedTuple):
    """Describes a task.

    Attributes:
        draw: Takes a random generator and a number of steps, and returns a sequence.
        opening: The number of words that come before the first step.
        answers: Every label that can occur.
        words: Every word that can occur.
        synonyms: Other spellings that the tokenizer accepts, each with the word that it stands for.
    """

    draw: Callable[[Random, int], GeneratedSequence]
    opening: int
    answers: list[str]
    words: list[str]
    synonyms: dict[str, str]


def draw_cups(rng: Random, swaps: int) -> GeneratedSequence:
    """Draws a shell game with five cups, in which each label is the cup that the ball is under.

    In `3 1-3 4-5 1-2`, the ball starts under cup 3 and three pairs of cups are swapped. The labels are `3 1 1 2`.

    Args:
        rng: The source of the random choices.
        swaps: The number of swaps.

    Returns:
        A sequence of `swaps + 1` words.
    """
    ball = rng.choice(_CUPS)
    sequence = GeneratedSequence(words=[ball], labels=[ball])
    for first, second in rng.choices(_SWAPS, k=swaps):
        if ball == first:
            ball = second
        elif ball == second:
            ball = first
        sequence.words.append(f"{first}-{second}")
        sequence.labels.append(ball)
    return sequence


def draw_sums(rng: Random, statements: int) -> GeneratedSequence:
    """Draws a program that adds three variables to one another modulo 5, in which each label is the value assigned.

    The labels of `a=2 b=4 c=1 a+=b c+=a` are `2 4 1 1 2`. Unlike in cups, no single label holds the whole state, so
    each statement has to find two earlier results by their names.

    Args:
        rng: The source of the random choices.
        statements: The number of additions.

    Returns:
        A sequence of `statements + 3` words.
    """
    values = {name: rng.randrange(_MODULUS) for name in _VARIABLES}
    sequence = GeneratedSequence(
        words=[f"{name}={value}" for name, value in values.items()],
        labels=[str(value) for value in values.values()],
    )
    last_assigned = {name: position for position, name in enumerate(_VARIABLES)}
    for position in range(len(_VARIABLES), len(_VARIABLES) + statements):
        stalest = min(_VARIABLES, key=last_assigned.__getitem__)
        is_overdue = position - last_assigned[stalest] > _MAX_IDLE_STATEMENTS
        target = stalest if is_overdue else rng.choice(_VARIABLES)
        source = rng.choice([name for name in _VARIABLES if name != target])
        values[target] = (values[target] + values[source]) % _MODULUS
        last_assigned[target] = position
        sequence.words.append(f"{target}+={source}")
        sequence.labels.append(str(values[target]))
    return sequence


_SWAP_WORDS = [f"{first}-{second}" for first, second in _SWAPS]
_ASSIGNMENT_WORDS = [f"{name}={value}" for name in _VARIABLES for value in range(_MODULUS)]
_ADDITION_WORDS = [f"{target}+={source}" for target, source in permutations(_VARIABLES, 2)]

# A recipe, which holds the settings of a training run, may give any of these names as its `data`.
GENERATORS = {
    "cups": SequenceGenerator(
        draw=draw_cups,
        opening=1,
        answers=_CUPS,
        words=_CUPS + _SWAP_WORDS,
        synonyms={f"{second}-{first}": f"{first}-{second}" for first, second in _SWAPS},
    ),
    "sums": SequenceGenerator(
        draw=draw_sums,
        opening=len(_VARIABLES),
        answers=[str(value) for value in range(_MODULUS)],
        words=_ASSIGNMENT_WORDS + _ADDITION_WORDS,
        synonyms={},
    ),
}


def generate(name: str, length: int, count: int, seed: str) -> list[GeneratedSequence]:
    """Generates sequences of one task and one length. The same arguments always give the same sequences.

    Args:
        name: The task, which is a key of `GENERATORS`.
        length: The number of steps in each sequence, not counting its opening words.
        count: The number of sequences.
        seed: Any text. Training, validation and tests each put their own word in it, so that no choice of a numeric
            seed can make them share a stream.

    Returns:
        The sequences.
    """
    rng = Random(f"{name} {length} {seed}")
    return [GENERATORS[name].draw(rng, length) for _ in range(count)]
