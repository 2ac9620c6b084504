"""Lists the phrases in which a story of liars can put its statements and its question.

Such a story is a logic puzzle: "Ann lies. Bo says Ann lies. Does Bo tell the truth?" A statement is "SPEAKER VERB
PERSON CLAIM", as in "Bo says Ann lies". These sets of wordings are defined:

- `PLAIN` has only the wording of BIG-Bench Hard's web of lies.
- `FEW` and `MANY` are for training.
- `HELD_OUT_VERBS` and `HELD_OUT` are for tests. Training uses none of their new verbs and claims.

Phrases are drawn by their position, so changing the order of any list changes the stories that a seed gives.
"""

from collections.abc import Sequence
from itertools import product
from typing import NamedTuple


class Wordings(NamedTuple):
    """Holds the phrases that a story draws from. A phrase that is listed twice is drawn twice as often.

    Attributes:
        verbs: The ways to say "says".
        claims: The ways to say that someone lies, and then the ways to say that someone tells the truth.
        questions: Each question with "{}" for the name, and whether its answer is "Yes" for an honest person.
    """

    verbs: Sequence[str]
    claims: tuple[Sequence[str], Sequence[str]]
    questions: Sequence[tuple[str, bool]]


def _phrases(text: str) -> list[str]:
    """Splits a text at its commas into a list of phrases."""
    return text.split(", ")


PLAIN = Wordings(
    verbs=["says"],
    claims=(["lies"], ["tells the truth"]),
    questions=[("Does {} tell the truth?", True)],
)

FEW = Wordings(
    verbs=_phrases(
        "says, claims, states, insists, reports, swears, declares, thinks, believes, argues, writes, says that, "
        "claims that"
    ),
    claims=(
        _phrases(
            "lies, is lying, is a liar, tells lies, is dishonest, is deceitful, is wrong, fibs, speaks falsely, "
            "is false, never tells the truth, is not honest, is unreliable, cheats, is insincere, is a fraud"
        ),
        _phrases(
            "tells the truth, is telling the truth, is honest, speaks the truth, is sincere, is right, "
            "speaks honestly, is true, never lies, is not lying, is reliable, is candid, is correct, is genuine, "
            "is frank, always tells the truth"
        ),
    ),
    questions=[
        ("Does {} tell the truth?", True),
        ("Is {} honest?", True),
        ("Is {} telling the truth?", True),
        ("Does {} lie?", False),
        ("Is {} lying?", False),
        ("Is {} a liar?", False),
    ],
)

HELD_OUT_VERBS = Wordings(
    verbs=["asserts", "maintains", "mentions", "reckons", "states that"],
    claims=PLAIN.claims,
    questions=PLAIN.questions,
)

HELD_OUT = Wordings(
    verbs=HELD_OUT_VERBS.verbs,
    claims=(
        ["always lies", "is deceptive", "is untruthful", "tells a lie"],
        ["is truthful", "is trustworthy", "speaks truthfully", "is being honest"],
    ),
    questions=PLAIN.questions,
)


class _Vocabulary(NamedTuple):
    """Holds the words for lying, or those for telling the truth. The first adjectives and acts are the plainest.

    An act is a verb phrase that is a whole claim, such as "tells lies".
    """

    adjectives: list[str]
    adverbs: list[str]
    nouns: list[str]
    acts: list[str]


_LYING = _Vocabulary(
    adjectives="""dishonest deceitful wrong false unreliable insincere lying crooked corrupt devious sneaky shady fake
    phony bogus mistaken incorrect untrue disingenuous duplicitous treacherous cunning sly manipulative
    unfaithful disloyal unethical immoral unscrupulous hypocritical evasive dubious suspect erroneous
    faulty flawed invalid spurious fictitious counterfeit delusional biased unsound cheating bluffing
    faking pretending deceived misguided malicious wicked unjust unfair illegitimate misinformed""".split(),
    adverbs="falsely dishonestly wrongly incorrectly erroneously mistakenly unfairly".split(),
    nouns="liar fraud cheat faker fibber hypocrite trickster crook".split(),
    acts=_phrases(
        "lies, fibs, cheats, deceives, misleads, bluffs, tells lies, tells a falsehood, spreads lies, makes things up"
    ),
)
_HONEST = _Vocabulary(
    adjectives="""honest sincere right true reliable candid correct genuine frank faithful loyal ethical moral honorable
    virtuous righteous decent straightforward forthright transparent authentic factual valid sound
    legitimate believable reputable respectable trusted principled scrupulous earnest precise exact fair
    just upfront real proper responsible conscientious trusty impartial unbiased objective noble
    innocent rigorous verified realistic consistent authoritative""".split(),
    adverbs="honestly frankly correctly accurately faithfully rightly reliably genuinely fairly".split(),
    nouns=["saint", "truth-teller"],
    acts=_phrases("tells the truth, speaks the truth, tells the facts, tells no lies, keeps to the facts"),
)
_VERBS = """adds admits agrees announces answers argues assumes believes claims complains concludes confesses
    confirms decides declares explains feels figures finds guesses hints holds imagines implies indicates
    insists knows mutters notes observes proclaims promises protests recalls repeats replies reports
    reveals says shouts shows states suggests suspects swears testifies thinks vows warns writes yells""".split()


def _combine(openings: Sequence[str], words: Sequence[str]) -> list[str]:
    """Puts each opening before each word, word by word: "is not wrong", "is never wrong", "is not false" and so on."""
    return [f"{opening} {word}" for word, opening in product(words, openings)]


def _many_claims(vocabulary: _Vocabulary, opposite: _Vocabulary, basic_claims: Sequence[str]) -> list[str]:
    """Builds many ways to claim that someone lies, or many ways to claim that someone tells the truth.

    `vocabulary` has the words for that meaning, and `basic_claims` are included as they are. The plainest words of
    `opposite` are negated, as in "never lies". Common claims are listed twice, so that they are drawn twice as often.
    The claims that are kept for tests are left out.
    """
    common = [
        *basic_claims,
        *vocabulary.acts,
        *_combine(["is"], vocabulary.adjectives),
        *_combine(["never"], opposite.acts[:2]),
    ]
    rare = [
        *_combine(["seems", "is always", "is quite"], vocabulary.adjectives[:12]),
        *_combine(["is not", "is never"], opposite.adjectives[:6]),
        *_combine(["speaks", "talks"], vocabulary.adverbs),
        *_combine(["always", "only"], vocabulary.acts),
        *_combine(["is a"], vocabulary.nouns),
    ]
    held_out_claims = {*HELD_OUT.claims[0], *HELD_OUT.claims[1]}
    return [claim for claim in common + common + rare if claim not in held_out_claims]


def _many_verbs() -> list[str]:
    """Lists the ways to say "says" for `MANY`, without those that are kept for tests.

    Every second verb also comes with "that". The bare verbs are listed twice, so that they are drawn twice as often.
    """
    with_that = [f"{verb} that" for verb in _VERBS[::2]]
    return [verb for verb in _VERBS + _VERBS + with_that if verb not in HELD_OUT.verbs]


# Given only a few wordings, a model learns them by heart. Given this many, it has to find what their embeddings share.
MANY = Wordings(
    verbs=_many_verbs(),
    claims=(_many_claims(_LYING, _HONEST, FEW.claims[0]), _many_claims(_HONEST, _LYING, FEW.claims[1])),
    questions=FEW.questions,
)

# These are the names by which `attractor stories --wordings` and the experiments on this task choose a set.
WORDINGS = {"plain": PLAIN, "few": FEW, "many": MANY, "new-verbs": HELD_OUT_VERBS, "new": HELD_OUT}
