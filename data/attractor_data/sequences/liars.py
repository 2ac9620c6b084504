"""Stories in the form of BIG-Bench Hard's web of lies: "Ann lies. Bo says Ann lies. Does Bo tell the truth?"

A statement needs a look-up by name and a flip, so the depth grows with a chain of them. With several chains
interleaved, what has to be remembered grows too.
"""

from collections.abc import Sequence
from random import Random
from typing import NamedTuple

from .liar_names import draw_names
from .liar_wordings import PLAIN, Wordings

LIARS = "liars"
ANSWERS = ("No", "Yes")
MOST_STATEMENTS = 10_000


class Statement(NamedTuple):
    """`opening` and `claim` make the sentence: "Bo says Ann" and "lies". A chain's first is about its own speaker."""

    speaker: str
    opening: str
    claim: str
    is_honest: bool
    about_honest: bool | None  # the truth of the earlier person that it names
    depth: int


class Story(NamedTuple):
    statements: list[Statement]
    question: str
    about: Statement  # whose speaker is asked about
    is_yes: bool

    @property
    def text(self) -> str:
        return " ".join([*(f"{each.opening} {each.claim}." for each in self.statements), self.question])

    @property
    def answer(self) -> str:
        return ANSWERS[self.is_yes]

    @property
    def reasoning(self) -> str:
        """One line for each statement, and one that ends in the answer."""

        def line(one: Statement) -> str:
            known = "" if one.about_honest is None else f" ({ANSWERS[one.about_honest]})"
            return f"\n{one.opening}{known} {one.claim}: {ANSWERS[one.is_honest]}"

        asked = f"\nSo {self.about.speaker} ({ANSWERS[self.about.is_honest]}): {self.answer}"
        return "".join(map(line, self.statements)) + asked


def draw_story(
    rng: Random,
    names: Sequence[str],
    chains: int = 1,
    wordings: Wordings = PLAIN,
    about_anyone: bool = False,
    flips: float = 0.5,
) -> Story:
    """A statement for each name, in chains of nearly equal length. The question is about a chain's last, by default.

    `flips` is the share of statements that call someone a liar.
    """
    order = [index % chains for index in range(len(names))]
    rng.shuffle(order)
    statements, ends = [], dict[int, Statement]()
    for speaker, chain in zip(names, order, strict=True):
        last = ends.get(chain)
        vouches = rng.random() >= (0.5 if last is None else flips)
        claim = rng.choice(wordings.claims[vouches])
        if last is None:
            ends[chain] = Statement(speaker, speaker, claim, vouches, None, 1)
        else:
            opening = f"{speaker} {rng.choice(wordings.verbs)} {last.speaker}"
            ends[chain] = Statement(speaker, opening, claim, last.is_honest == vouches, last.is_honest, last.depth + 1)
        statements.append(ends[chain])
    about = rng.choice(statements if about_anyone else list(ends.values()))
    return draw_question(rng, about, wordings)._replace(statements=statements)


def draw_question(rng: Random, about: Statement, wordings: Wordings) -> Story:
    """With no statements, to follow a story that has that one."""
    question, asks_for_honesty = rng.choice(wordings.questions)
    return Story([], question.format(about.speaker), about, about.is_honest == asks_for_honesty)


def stories(
    count: int,
    statements: int,
    chains: int = 1,
    seed: str = "test 0",
    held_out: bool = True,
    wordings: Wordings = PLAIN,
    about_anyone: bool = False,
    words: Sequence[str] = (),
) -> list[Story]:
    """`held_out` chooses the names, and `words` are as in `draw_names`."""
    if not 1 <= chains <= statements <= MOST_STATEMENTS:
        raise ValueError(
            f"A story has 1 to {MOST_STATEMENTS:,} statements, and no more chains than statements. "
            f"This asks for {statements:,} in {chains:,}."
        )
    rng = Random(f"{LIARS} {statements} {chains} {seed}")
    return [
        draw_story(rng, draw_names(rng, statements, held_out, words), chains, wordings, about_anyone)
        for _ in range(count)
    ]
