"""Makes up people's names for stories of liars, such as "Ann lies. Bo says Ann lies. Does Bo tell the truth?"

A name is a stem with up to two more syllables. A fixed eighth of all names is held out from training, so that a test
can show whether a model follows names that it has never seen.
"""

import zlib
from collections.abc import Sequence
from random import Random

# A syllable is an onset (its first consonants), a vowel and a coda (its last consonants, if any). An item that is
# repeated is drawn more often.
_ONSETS = "b br c ch cl d dr f fr g gr h j k kr l m n p r s sh st t th tr v w y z".split()
_VOWELS = "a a e e i i o u ie ay".split()
_CODAS = ["", "", "", "", "l", "ll", "m", "n", "nn", "r", "s", "t"]
# The number of syllables after the stem is drawn from these.
_ENDING_COUNTS = (0, 0, 0, 1, 1, 2)
# If the caller offers real words, this share of the stems are such words and not syllables.
_WORD_STEM_SHARE = 0.3

_HELD_OUT_ONE_IN = 8
# These are the people in BIG-Bench Hard's web of lies, the benchmark whose form the stories have, and in lm-eval's
# examples for it. Training must never meet them.
_BENCHMARK_NAMES = frozenset(
    """Alejandro Alexis Amberly Andree Antwan Audrie Bernita Christie Conception Crista Dallas Delbert Delfina Elanor
    Fidel Fletcher Gwenn Helene Inga Jamey Jaymie Jerry Jim Ka Kandi Kristian Leda Lorine Maybelle Michael Michaela
    Millicent Millie Osvaldo Phoebe Rashida Raymond Ryan Sal Shalonda Shaunda Shenna Sherrie Sima Tamika Teressa Vernell
    Vina Willian Yoland""".split()
)
# A story uses these capitalized words itself, so nobody may be called by them.
_RESERVED_WORDS = ("Answer", "Does", "Is", "No", "Question", "Yes")


def is_held_out(name: str) -> bool:
    """Tells whether a name is kept for tests.

    Args:
        name: Any name.

    Returns:
        True for the names in the benchmark, and for an eighth of all others, chosen by a checksum.
    """
    return name in _BENCHMARK_NAMES or zlib.crc32(name.encode()) % _HELD_OUT_ONE_IN == 0


def draw_names(rng: Random, count: int, held_out: bool = False, words: Sequence[str] = ()) -> list[str]:
    """Draws names that are all different.

    Args:
        rng: The source of the random choices.
        count: The number of names.
        held_out: Whether to draw the names that are kept for tests, and not those for training.
        words: Capitalized words that may serve as stems, besides made-up syllables.

    Returns:
        The names, in the order in which they were drawn.
    """
    # These two draws are unused. Removing them would change the stories that every seed gives.
    _draw_stem(rng, words)
    _draw_syllable(rng)
    names: dict[str, None] = {}  # This serves as a set that keeps its order.
    while len(names) < count:
        name = _draw_name(rng, words)
        if is_held_out(name) == held_out and name not in _RESERVED_WORDS:
            names[name] = None
    return list(names)


def _draw_name(rng: Random, words: Sequence[str]) -> str:
    """Draws a stem and up to two more syllables."""
    stem = _draw_stem(rng, words)
    _draw_syllable(rng)  # This draw is unused too.
    ending_count = rng.choice(_ENDING_COUNTS)
    return stem + "".join(_draw_syllable(rng) for _ in range(ending_count))


def _draw_stem(rng: Random, words: Sequence[str]) -> str:
    """Draws one of the words, or a capitalized syllable."""
    uses_word = bool(words) and rng.random() < _WORD_STEM_SHARE
    return rng.choice(words) if uses_word else _draw_syllable(rng).capitalize()


def _draw_syllable(rng: Random) -> str:
    """Draws a syllable in lower case, such as "brenn"."""
    return rng.choice(_ONSETS) + rng.choice(_VOWELS) + rng.choice(_CODAS)
