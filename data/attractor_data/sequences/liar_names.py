"""Made-up people's names, of which a fixed eighth is held out from training."""

import zlib
from collections.abc import Sequence
from random import Random

_ONSETS = "b br c ch cl d dr f fr g gr h j k kr l m n p r s sh st t th tr v w y z".split()
_VOWELS = "a a e e i i o u ie ay".split()
_CODAS = ["", "", "", "", *"l ll m n nn r s t".split()]
_HELD_OUT_ONE_IN = 8
# The people of BIG-Bench Hard's web of lies and of lm-eval's examples for it, so that training never meets them.
_IN_THE_BENCHMARK = frozenset(
    """Alejandro Alexis Amberly Andree Antwan Audrie Bernita Christie Conception Crista Dallas Delbert Delfina Elanor
    Fidel Fletcher Gwenn Helene Inga Jamey Jaymie Jerry Jim Ka Kandi Kristian Leda Lorine Maybelle Michael Michaela
    Millicent Millie Osvaldo Phoebe Rashida Raymond Ryan Sal Shalonda Shaunda Shenna Sherrie Sima Tamika Teressa Vernell
    Vina Willian Yoland""".split()
)
_NOT_NAMES = ("Answer", "Does", "Is", "No", "Question", "Yes")
_SHARE_OF_WORDS, _ENDINGS = 0.6, (0, 0, 0, 1, 1, 2)
_ALIKE_PARTS, _TRIES_FOR_AN_INITIAL = 4, 30


def is_held_out(name: str) -> bool:
    return name in _IN_THE_BENCHMARK or zlib.crc32(name.encode()) % _HELD_OUT_ONE_IN == 0


def _syllable(rng: Random) -> str:
    return rng.choice(_ONSETS) + rng.choice(_VOWELS) + rng.choice(_CODAS)


def _stem(rng: Random, words: Sequence[str], initial: str = "") -> str:
    """With that initial, if a few draws find one."""
    for _ in range(_TRIES_FOR_AN_INITIAL):
        stem = rng.choice(words) if words and rng.random() < _SHARE_OF_WORDS else _syllable(rng).capitalize()
        if stem.startswith(initial):
            break
    return stem


def draw_names(
    rng: Random, count: int, held_out: bool = False, words: Sequence[str] = (), alike: bool = False
) -> list[str]:
    """All different. Each is a syllable or one of the capitalized `words`, with up to two syllables more.

    Names that are `alike` share their initial or their parts, and so have to be read whole.
    """
    stems, endings = [_stem(rng, words)], [_syllable(rng)]
    found: dict[str, None] = {}
    while len(found) < count:
        stems.append(_stem(rng, words, stems[-1][0] if alike else ""))
        if not alike or rng.random() < 1 / _ALIKE_PARTS:
            endings = [*endings, _syllable(rng)][-_ALIKE_PARTS:]
        stem = rng.choice(stems[-_ALIKE_PARTS:]) if alike and rng.random() < 0.5 else stems[-1]
        parts = range(rng.choice(_ENDINGS))
        name = stem + "".join(rng.choice(endings) if alike else _syllable(rng) for _ in parts)
        if is_held_out(name) == held_out and name not in _NOT_NAMES:
            found[name] = None
    return list(found)
