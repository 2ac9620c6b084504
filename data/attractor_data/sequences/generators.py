"""Two seeded tasks whose depth grows with their length.

Each composes steps in a group that is not solvable, which is complete for NC¹ (Barrington, 1989). A Transformer of
fixed depth is believed unable to do that at every length.
"""

from collections.abc import Callable
from itertools import combinations, permutations
from random import Random
from typing import NamedTuple


class Example(NamedTuple):
    words: list[str]
    labels: list[str | None]  # one for each word


class Generator(NamedTuple):
    draw: Callable[[Random, int], Example]  # with this many steps
    opening: int  # the words before the first step
    answers: list[str]
    words: list[str]
    synonyms: dict[str, str]  # other spellings of words, which the tokenizer accepts


_CUPS = list("12345")
_SWAPS = list(combinations(_CUPS, 2))


def cups(rng: Random, swaps: int) -> Example:
    """`3 1-3 4-5 1-2`: a ball starts under cup 3, and three pairs are swapped. The labels are its places: 3 1 1 2."""
    ball = rng.choice(_CUPS)
    example = Example([ball], [ball])
    for one, other in rng.choices(_SWAPS, k=swaps):
        ball = {one: other, other: one}.get(ball, ball)
        example.words.append(f"{one}-{other}")
        example.labels.append(ball)
    return example


_VARIABLES, _MODULUS = "abc", 5
# A variable that this many statements have passed over is the next to change, so that a window of 6 holds all three.
_MOST_IDLE = 3


def sums(rng: Random, statements: int) -> Example:
    """`a=2 b=4 c=1 a+=b c+=a`: each label is the value that was assigned, modulo 5: 2 4 1 1 2.

    Unlike in cups, the state is in no one label. A statement has to find two earlier results by their names.
    """
    values = {name: rng.randrange(_MODULUS) for name in _VARIABLES}
    example = Example([f"{name}={value}" for name, value in values.items()], [str(value) for value in values.values()])
    changed = {name: index for index, name in enumerate(_VARIABLES)}
    for now in range(len(values), len(values) + statements):
        stalest = min(changed, key=changed.__getitem__)
        target = stalest if now - changed[stalest] > _MOST_IDLE else rng.choice(_VARIABLES)
        source = rng.choice(_VARIABLES.replace(target, ""))
        values[target], changed[target] = (values[target] + values[source]) % _MODULUS, now
        example.words.append(f"{target}+={source}")
        example.labels.append(str(values[target]))
    return example


GENERATORS = {
    "cups": Generator(
        draw=cups,
        opening=1,
        answers=_CUPS,
        words=[*_CUPS, *(f"{one}-{other}" for one, other in _SWAPS)],
        synonyms={f"{other}-{one}": f"{one}-{other}" for one, other in _SWAPS},
    ),
    "sums": Generator(
        draw=sums,
        opening=len(_VARIABLES),
        answers=[str(value) for value in range(_MODULUS)],
        words=[f"{name}={value}" for name in _VARIABLES for value in range(_MODULUS)]
        + [f"{target}+={source}" for target, source in permutations(_VARIABLES, 2)],
        synonyms={},
    ),
}


def generate(name: str, length: int, count: int, seed: str) -> list[Example]:
    """Training, validation and tests each put their own word in `seed`, so that no number makes them share a stream."""
    rng = Random(f"{name} {length} {seed}")
    return [GENERATORS[name].draw(rng, length) for _ in range(count)]
