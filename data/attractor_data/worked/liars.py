"""Generates stories in the form of BIG-Bench Hard's web of lies.

A story is "Ann lies. Bo says Ann lies. Does Bo tell the truth?" Its statements form chains, in which each speaker talks
about the speaker before. Every statement needs a look-up by name and perhaps a negation, so a longer chain needs more
sequential steps. When several chains are interleaved, more has to be remembered too.
"""

from collections.abc import Sequence
from random import Random
from typing import NamedTuple

from .examples import WorkedExample
from .liar_names import draw_names
from .liar_wordings import MANY, PLAIN, Wordings
from .people import FIRST_NAMES

# This is the name of the task, which a recipe (the settings of a training run) gives as its `data`.
LIARS = "liars"
# Indexing these with a bool gives the word for it.
ANSWERS = ("No", "Yes")
VERDICTS = ("liar", "honest")

_MAX_STATEMENTS = 10_000
_MOST_TRAINING_CHAINS = 8
# This share of all claims calls someone a liar.
_LYING_SHARE = 0.5


class Statement(NamedTuple):
    """Holds one sentence of a story. The first of a chain is a fact, such as "Ann lies", and names nobody else.

    Attributes:
        speaker: The person whose honesty the sentence settles.
        sentence: The sentence, such as "Bo says Ann lies."
        is_honest: Whether the speaker tells the truth.
    """

    speaker: str
    sentence: str
    is_honest: bool


class Story(NamedTuple):
    """Holds statements and a question about one of their speakers.

    Attributes:
        statements: The statements, in the order in which they are told.
        question: The question, such as "Does Bo tell the truth?"
        is_yes: Whether the answer is "Yes".
    """

    statements: list[Statement]
    question: str
    is_yes: bool

    @property
    def text(self) -> str:
        """Returns the statements and the question as one paragraph."""
        sentences = [statement.sentence for statement in self.statements]
        return " ".join([*sentences, self.question])

    @property
    def answer(self) -> str:
        """Returns "Yes" or "No"."""
        return ANSWERS[self.is_yes]

    @property
    def worked_example(self) -> WorkedExample:
        """Returns the story in the benchmark's form, with a step such as "Bo honest" after each statement."""
        sentences = [statement.sentence for statement in self.statements]
        steps = [f"{statement.speaker} {VERDICTS[statement.is_honest]}" for statement in self.statements]
        return WorkedExample.of([f"Question: {sentences[0]}", *sentences[1:], self.question], steps, self.answer)


def draw_liars(rng: Random, num_steps: int) -> WorkedExample:
    """Draws a story to train on, with any number of chains and either plain or varied wordings.

    Args:
        rng: The source of the random choices.
        num_steps: The number of statements.

    Returns:
        The example. Its names are never those that are kept for tests.
    """
    names = draw_names(rng, num_steps, words=FIRST_NAMES)
    chains = rng.randint(1, min(_MOST_TRAINING_CHAINS, (num_steps + 1) // 2))
    wordings = rng.choice((PLAIN, MANY))
    return draw_story(rng, names, chains, wordings, about_anyone=rng.random() < 0.5).worked_example


def stories(
    count: int,
    statements: int,
    chains: int = 1,
    seed: str = "test 0",
    held_out: bool = True,
    wordings: Wordings = PLAIN,
    about_anyone: bool = False,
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
        names = draw_names(rng, statements, held_out)
        drawn.append(draw_story(rng, names, chains, wordings, about_anyone))
    return drawn


def draw_story(
    rng: Random,
    names: Sequence[str],
    chains: int = 1,
    wordings: Wordings = PLAIN,
    about_anyone: bool = False,
) -> Story:
    """Draws a story in which each person makes one statement.

    Args:
        rng: The source of the random choices.
        names: The speakers, in the order in which they speak.
        chains: The number of chains, which have nearly equal lengths and are interleaved at random.
        wordings: The phrases to draw from.
        about_anyone: Whether the question may be about any speaker, and not only about the last of a chain.

    Returns:
        The story.
    """
    chain_of_speaker = [index % chains for index in range(len(names))]
    rng.shuffle(chain_of_speaker)
    statements = []
    last_of_chain: dict[int, Statement] = {}
    for speaker, chain in zip(names, chain_of_speaker, strict=True):
        if chain in last_of_chain:
            statement = _draw_next_statement(rng, speaker, last_of_chain[chain], wordings)
        else:
            statement = _draw_first_statement(rng, speaker, wordings)
        statements.append(statement)
        last_of_chain[chain] = statement

    candidates = statements if about_anyone else list(last_of_chain.values())
    about = rng.choice(candidates)
    question, is_yes_if_honest = rng.choice(wordings.questions)
    return Story(statements, question.format(about.speaker), is_yes=about.is_honest == is_yes_if_honest)


def _draw_first_statement(rng: Random, speaker: str, wordings: Wordings) -> Statement:
    """Draws the fact that starts a chain, such as "Ann lies"."""
    is_honest = rng.random() >= _LYING_SHARE
    return Statement(speaker, f"{speaker} {_draw_claim(rng, wordings, is_honest)}.", is_honest)


def _draw_next_statement(rng: Random, speaker: str, previous: Statement, wordings: Wordings) -> Statement:
    """Draws what a speaker says about the previous speaker of the chain. The speaker is honest if that is true."""
    claims_honesty = rng.random() >= _LYING_SHARE
    claim = _draw_claim(rng, wordings, claims_honesty)
    sentence = f"{speaker} {rng.choice(wordings.verbs)} {previous.speaker} {claim}."
    return Statement(speaker, sentence, is_honest=claims_honesty == previous.is_honest)


def _draw_claim(rng: Random, wordings: Wordings, claims_honesty: bool) -> str:
    """Draws a way to say that someone tells the truth, or that someone lies."""
    lying_claims, honest_claims = wordings.claims
    return rng.choice(honest_claims if claims_honesty else lying_claims)
