"""Tells a model card that we wrote from one that was edited, and takes an older model's scores out of either."""

import hashlib
import re

CARD = "README.md"
PLOT = "training.png"

_SEAL_WORDS = "Written by modeling-attractor. Once edited, it is left alone."
_SEAL = re.compile(rf"\n<!-- {re.escape(_SEAL_WORDS)} ([0-9a-f]{{16}}) -->\n?\Z")

# The parts of a card that hold for one set of weights alone.
_PARTS_ABOUT_THE_WEIGHTS = (
    r"^model-index:.*\n(?:(?: |- ).*\n)*",  # the scores that the Hub shows
    r"^\*\*Its training diverged, .*\n+",
    r"^The weights are converted from .*\n+",
    r"^## Measured\n+(?:\|.*\n)+\n*",
    r"^## Training\n+.*by this recipe:\n+(`{3,})yaml\n(?s:.*?)\n\1\n+",
    rf"^!\[.*\]\({re.escape(PLOT)}\)\n+",
    # transformers' Trainer writes these two.
    r"^It achieves the following results on the evaluation set:\n(?:- .*\n)+",
    r"^### Training results\n+(?:\|.*\n)+\n*",
)


def _digest(text: str) -> str:
    return hashlib.sha256(text.encode()).hexdigest()[:16]


def _as_text(card: bytes) -> str:
    return card.decode("utf-8-sig", "surrogateescape").replace("\r\n", "\n")


def sealed(text: str) -> str:
    """Returns the card with a checksum of its text at the end, by which `is_untouched` knows it again."""
    return f"{text}\n<!-- {_SEAL_WORDS} {_digest(text)} -->\n"


def is_untouched(card: bytes) -> bool:
    """Returns whether we wrote this card and nobody has changed it since."""
    text = card.decode("utf-8-sig", "replace").replace("\r\n", "\n")
    seal = _SEAL.search(text)
    return seal is not None and seal[1] == _digest(text[: seal.start()])


def with_current_scores(card: bytes, current_card: bytes = b"") -> bytes:
    """Replaces what a card says was measured on older weights, and keeps every word that a person added.

    Args:
        card: A card that was written for other weights.
        current_card: Our card for the weights that will lie beside it. Without one, the old scores are only removed.

    Returns:
        The card with its scores, its record of training and its plot taken from `current_card`.
    """
    text = _as_text(card)
    current_text = _as_text(current_card)
    for part in _PARTS_ABOUT_THE_WEIGHTS:
        old = re.search(part, text, re.MULTILINE)
        new = re.search(part, current_text, re.MULTILINE)
        if old:
            text = text[: old.start()] + (new[0] if new else "") + text[old.end() :]
    return card if text == _as_text(card) else text.encode("utf-8", "surrogateescape")
