"""Generates stories in the form of BIG-Bench Hard's web of lies.

A story is "Ann lies. Bo says Ann lies. Does Bo tell the truth?" Its statements form chains, in which each speaker talks
about the speaker before. Every statement needs a look-up by name and perhaps a negation, so a longer chain needs more
sequential steps. When several chains are interleaved, more has to be remembered too.
"""

from collections.abc import Sequence
from random import Random
from typing import NamedTuple

from .liar_names import draw_names
from .liar_wordings import PLAIN, Wordings

# This is the name of the task, which a recipe (the settings of a training run) gives as its `data`.
LIARS = "liars"
# Indexing this with a bool gives the word for it.
ANSWERS = ("No", "Yes")

_MAX_STATEMENTS = 10_000
_FIRST_SPEAKER_LIAR_SHARE = 0.5


class Statement(NamedTuple):
    """Holds one sentence of a story. The first of a chain is a fact, such as "Ann lies", and names nobody else.

    Attributes:
        speaker: The person whose honesty the sentence settles.
        opening: The sentence up to its claim, such as "Bo says Ann". In the first of a chain, it is just the name.
        claim: The rest of the sentence, such as "lies".
        is_honest: Whether the speaker tells the truth.
        about_honest: Whether the person who is talked about tells the truth, or None in the first of a chain.
        depth: The position of the statement in its chain, counted from 1.
    """

    speaker: str
    opening: str
    claim: str
    is_honest: bool
    about_honest: bool | None
    depth: int


class Story(NamedTuple):
    """Holds statements and a question about one of their speakers.

    Attributes:
        statements: The statements, in the order in which they are told.
        question: The question, such as "Does Bo tell the truth?"
        about: The statement whose speaker the question asks about.
        is_yes: Whether the answer is "Yes".
    """

    statements: list[Statement]
    question: str
    about: Statement
    is_yes: bool

    @property
    def text(self) -> str:
        """Returns the statements and the question as one paragraph."""
        sentences = [f"{statement.opening} {statement.claim}." for statement in self.statements]
        return " ".join([*sentences, self.question])

    @property
    def answer(self) -> str:
        """Returns "Yes" or "No"."""
        return ANSWERS[self.is_yes]

    @property
    def reasoning(self) -> str:
        """Returns a worked solution, in which each line begins with a newline.

        A statement's line, such as "Bo says Ann (No) lies: Yes", recalls whether Ann is honest and concludes whether Bo
        is. The last line, such as "So Bo (Yes): Yes", ends in the answer.
        """
        lines = []
        for statement in self.statements:
            recalled = "" if statement.about_honest is None else f" ({ANSWERS[statement.about_honest]})"
            lines.append(f"\n{statement.opening}{recalled} {statement.claim}: {ANSWERS[statement.is_honest]}")
        lines.append(f"\nSo {self.about.speaker} ({ANSWERS[self.about.is_honest]}): {self.answer}")
        return "".join(lines)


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
    """Generates stories of one size. The same arguments always give the same stories.

    Args:
        count: The number of stories.
        statements: The number of statements in each, up to 10,000.
        chains: The number of chains that the statements are divided into.
        seed: Any text. Training, validation and tests each put their own word in it, so that they never share a stream.
        held_out: Whether to use the names that are kept for tests, and not those for training.
        wordings: The phrases to draw from.
        about_anyone: Whether the question may be about any speaker, and not only about the last of a chain.
        words: Capitalized words that names may begin with, besides made-up syllables.

    Returns:
        The stories.

    Raises:
        ValueError: The number of statements or of chains is out of range.
    """
    if not 1 <= chains <= statements <= _MAX_STATEMENTS:
        raise ValueError(
            f"A story has 1 to {_MAX_STATEMENTS:,} statements, and no more chains than statements. "
            f"This asks for {statements:,} in {chains:,}."
        )
    rng = Random(f"{LIARS} {statements} {chains} {seed}")
    drawn = []
    for _ in range(count):
        names = draw_names(rng, statements, held_out, words)
        drawn.append(draw_story(rng, names, chains, wordings, about_anyone))
    return drawn


def draw_story(
    rng: Random,
    names: Sequence[str],
    chains: int = 1,
    wordings: Wordings = PLAIN,
    about_anyone: bool = False,
    flips: float = 0.5,
) -> Story:
    """Draws a story in which each person makes one statement.

    Args:
        rng: The source of the random choices.
        names: The speakers, in the order in which they speak.
        chains: The number of chains, which have nearly equal lengths and are interleaved at random.
        wordings: The phrases to draw from.
        about_anyone: Whether the question may be about any speaker, and not only about the last of a chain.
        flips: The share of the statements about another person that call that person a liar.

    Returns:
        The story.
    """
    chain_of_speaker = [index % chains for index in range(len(names))]
    rng.shuffle(chain_of_speaker)
    statements = []
    last_of_chain: dict[int, Statement] = {}
    for speaker, chain in zip(names, chain_of_speaker, strict=True):
        if chain in last_of_chain:
            statement = _draw_next_statement(rng, speaker, last_of_chain[chain], wordings, flips)
        else:
            statement = _draw_first_statement(rng, speaker, wordings)
        statements.append(statement)
        last_of_chain[chain] = statement

    candidates = statements if about_anyone else list(last_of_chain.values())
    about = rng.choice(candidates)
    return draw_question(rng, about, wordings)._replace(statements=statements)


def draw_question(rng: Random, about: Statement, wordings: Wordings) -> Story:
    """Draws a question about a speaker, to follow a story that has already been told.

    Args:
        rng: The source of the random choices.
        about: The statement whose speaker is asked about.
        wordings: The phrases to draw from.

    Returns:
        A story that has the question and no statements.
    """
    question, is_yes_if_honest = rng.choice(wordings.questions)
    return Story([], question.format(about.speaker), about, is_yes=about.is_honest == is_yes_if_honest)


def _draw_first_statement(rng: Random, speaker: str, wordings: Wordings) -> Statement:
    """Draws the fact that starts a chain, such as "Ann lies"."""
    is_honest = rng.random() >= _FIRST_SPEAKER_LIAR_SHARE
    claim = _draw_claim(rng, wordings, claims_honesty=is_honest)
    return Statement(speaker, opening=speaker, claim=claim, is_honest=is_honest, about_honest=None, depth=1)


def _draw_next_statement(rng: Random, speaker: str, previous: Statement, wordings: Wordings, flips: float) -> Statement:
    """Draws what a speaker says about the previous speaker of the chain. The speaker is honest if that is true."""
    claims_honesty = rng.random() >= flips
    claim = _draw_claim(rng, wordings, claims_honesty)
    verb = rng.choice(wordings.verbs)
    return Statement(
        speaker,
        opening=f"{speaker} {verb} {previous.speaker}",
        claim=claim,
        is_honest=claims_honesty == previous.is_honest,
        about_honest=previous.is_honest,
        depth=previous.depth + 1,
    )


def _draw_claim(rng: Random, wordings: Wordings, claims_honesty: bool) -> str:
    """Draws a way to say that someone tells the truth, or that someone lies."""
    lying_claims, honest_claims = wordings.claims
    return rng.choice(honest_claims if claims_honesty else lying_claims)
