"""Reads the marks by which a conversation says that one of its turns is not for training.

Such a turn stays in the text, so the model reads it, but its tokens do not count in the loss. A mark is a key of the
turn, such as `"weight": 0`, and each fine-tuning library has its own name for it. A message keeps the mark as the
user's file spells it. A turn is *scored* if it counts in the loss, and *unscored* otherwise.
"""

from typing import Any

# A turn is left out if one of these is false or 0.
TRAIN_MARKS = (
    "weight",  # OpenAI, Mistral and Axolotl
    "loss",  # ms-swift
    "loss_scale",  # ms-swift
    "loss_weight",  # LLaMA-Factory
    "train",  # Axolotl
    "training",  # Axolotl
    "trainable",  # Tinker
    "loss_mask",
    "step_loss_mask",
)
# A turn is left out if this is true, as in torchtune.
_MASKED = "masked"
MARKS = (*TRAIN_MARKS, _MASKED)
# Axolotl marks ranges of characters with the first two. Libraries disagree on whether "mask" keeps a turn or hides it.
_UNSUPPORTED_MARKS = ("train_detail", "training_detail", "mask")

_SWITCH_WORDS = {
    "true": True,
    "yes": True,
    "1": True,
    "1.0": True,
    "false": False,
    "no": False,
    "0": False,
    "0.0": False,
}


def as_switch(value: Any) -> bool | None:
    """Reads a value that should mean yes or no.

    Args:
        value: A bool, a number, or either of them as text.

    Returns:
        True for true or 1, False for false or 0, and None for anything else.
    """
    return _SWITCH_WORDS.get(str(value).strip().lower())


def is_marked_unscored(message: dict[str, Any]) -> bool:
    """Tells whether a turn is marked as not for training.

    Args:
        message: The turn.

    Returns:
        Whether it has a mark such as `"weight": 0`, `"loss": false` or `"masked": true`.
    """
    if _MASKED in message and as_switch(message[_MASKED]):
        return True
    return any(as_switch(value) is False for key, value in message.items() if key in TRAIN_MARKS)


def unsupported_mark(message: dict[str, Any]) -> str | None:
    """Finds a mark that says more than whether the whole turn is scored, such as `"weight": 0.5`.

    Args:
        message: The turn.

    Returns:
        The key of the first such mark, or None if the turn has none.
    """
    for key, value in message.items():
        if (key in MARKS and as_switch(value) is None) or (key in _UNSUPPORTED_MARKS and value != []):
            return key
    return None
