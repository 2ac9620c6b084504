"""The ways in which a story of liars may put its statements and its question."""

from collections.abc import Sequence
from typing import NamedTuple


class Wordings(NamedTuple):
    verbs: Sequence[str]
    claims: tuple[Sequence[str], Sequence[str]]  # that someone lies, and that they do not
    questions: Sequence[tuple[str, bool]]  # each with whether it asks for honesty


PLAIN = Wordings(["says"], (["lies"], ["tells the truth"]), [("Does {} tell the truth?", True)])
FEW = Wordings(
    "says, claims, states, insists, reports, swears, declares, thinks, believes, argues, writes, says that, "
    "claims that".split(", "),
    (
        "lies, is lying, is a liar, tells lies, is dishonest, is deceitful, is wrong, fibs, speaks falsely, is false, "
        "never tells the truth, is not honest, is unreliable, cheats, is insincere, is a fraud".split(", "),
        "tells the truth, is telling the truth, is honest, speaks the truth, is sincere, is right, speaks honestly, "
        "is true, never lies, is not lying, is reliable, is candid, is correct, is genuine, is frank, "
        "always tells the truth".split(", "),
    ),
    [*PLAIN.questions, ("Is {} honest?", True), ("Is {} telling the truth?", True)]
    + [("Does {} lie?", False), ("Is {} lying?", False), ("Is {} a liar?", False)],
)
HELD_OUT_VERBS = PLAIN._replace(verbs=["asserts", "maintains", "mentions", "reckons", "states that"])
HELD_OUT = HELD_OUT_VERBS._replace(
    claims=(
        ["always lies", "is deceptive", "is untruthful", "tells a lie"],
        ["is truthful", "is trustworthy", "speaks truthfully", "is being honest"],
    )
)

_VERBS = """adds admits agrees announces answers argues assumes believes claims complains concludes confesses
    confirms decides declares explains feels figures finds guesses hints holds imagines implies indicates
    insists knows mutters notes observes proclaims promises protests recalls repeats replies reports
    reveals says shouts shows states suggests suspects swears testifies thinks vows warns writes yells""".split()


class _Words(NamedTuple):
    """For lying, or for telling the truth. The first few adjectives and acts are the plainest."""

    adjectives: list[str]
    adverbs: list[str]
    nouns: list[str]
    acts: list[str]


_LYING = _Words(
    """dishonest deceitful wrong false unreliable insincere lying crooked corrupt devious sneaky shady fake
    phony bogus mistaken incorrect untrue disingenuous duplicitous treacherous cunning sly manipulative
    unfaithful disloyal unethical immoral unscrupulous hypocritical evasive dubious suspect erroneous
    faulty flawed invalid spurious fictitious counterfeit delusional biased unsound cheating bluffing
    faking pretending deceived misguided malicious wicked unjust unfair illegitimate misinformed""".split(),
    "falsely dishonestly wrongly incorrectly erroneously mistakenly unfairly".split(),
    "liar fraud cheat faker fibber hypocrite trickster crook".split(),
    "lies, fibs, cheats, deceives, misleads, bluffs, tells lies, tells a falsehood, spreads lies, makes "
    "things up".split(", "),
)
_HONEST = _Words(
    """honest sincere right true reliable candid correct genuine frank faithful loyal ethical moral honorable
    virtuous righteous decent straightforward forthright transparent authentic factual valid sound
    legitimate believable reputable respectable trusted principled scrupulous earnest precise exact fair
    just upfront real proper responsible conscientious trusty impartial unbiased objective noble
    innocent rigorous verified realistic consistent authoritative""".split(),
    "honestly frankly correctly accurately faithfully rightly reliably genuinely fairly".split(),
    "saint truth-teller".split(),
    "tells the truth, speaks the truth, tells the facts, tells no lies, keeps to the facts".split(", "),
)


def _claims(own: _Words, opposite: _Words, few: Sequence[str]) -> list[str]:
    """The common forms stand twice, to be drawn more often."""
    common = [*few, *own.acts, *(f"is {word}" for word in own.adjectives)]
    common += [f"never {act}" for act in opposite.acts[:2]]
    rare = [
        *(f"{start} {word}" for word in own.adjectives[:12] for start in ("seems", "is always", "is quite")),
        *(f"{start} {word}" for word in opposite.adjectives[:6] for start in ("is not", "is never")),
        *(f"{start} {word}" for word in own.adverbs for start in ("speaks", "talks")),
        *(f"{start} {act}" for act in own.acts for start in ("always", "only")),
        *(f"is a {word}" for word in own.nouns),
    ]
    return [claim for claim in 2 * common + rare if not any(claim in held for held in HELD_OUT.claims)]


# Enough words for a model to find what their embeddings share, where it would learn a few by heart.
MANY = FEW._replace(
    verbs=[verb for verb in 2 * _VERBS + [f"{verb} that" for verb in _VERBS[::2]] if verb not in HELD_OUT.verbs],
    claims=(_claims(_LYING, _HONEST, FEW.claims[0]), _claims(_HONEST, _LYING, FEW.claims[1])),
)
WORDINGS = {"plain": PLAIN, "few": FEW, "many": MANY, "new-verbs": HELD_OUT_VERBS, "new": HELD_OUT}
