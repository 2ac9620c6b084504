"""Converts a row of token ids into documents, with the masks and labels that say which of its tokens are scored.

A token is *scored* if it counts in the loss. A document is a `str` of ids: `Tokens` if all are scored, and
`LabelledTokens` if it records which are. A *part* is the role that a column plays in the row, such as "labels".
"""

from typing import Any

from ..files.reading_notes import ReadingNotes
from .cell_values import cell_as_list
from .document_types import LabelledTokens, Tokens, are_token_ids
from .plain_text import MAX_DOCUMENT_CHARACTERS, cut_into_parts

_NO_LABEL = -100  # This is the label that transformers' losses ignore.


def token_documents(cells: dict[str, Any], columns: dict[str, str], place: str, notes: ReadingNotes) -> list[str]:
    """Reads a row of token ids, without the padding that its mask or its labels show.

    Args:
        cells: The row's values by part. The ids are under "document". The optional parts have a value for each token:
            "attention_mask" is 0 for padding. "labels" is -100, and TRL's "completion_mask" and "assistant_masks" are
            0, for a token that is not scored.
        columns: The name of each part's column, for messages.
        place: The place of the row, for messages.
        notes: Receives a note if no token has a label.

    Returns:
        One `LabelledTokens` if the row has labels or leaves some tokens unscored, and else one or more `Tokens`.

    Raises:
        ValueError: The ids are not whole numbers, or a mask or the labels do not match them.
    """
    all_ids = cell_as_list(cells["document"], columns["document"], place)
    if not are_token_ids(all_ids):
        raise ValueError(f"{place}: token ids must be whole numbers, 0 or more. Fix or remove the row.")
    attention_mask = _per_token_values(cells, "attention_mask", len(all_ids), place, default=1)
    labels = _per_token_values(cells, "labels", len(all_ids), place, default=None)
    completion_mask = _per_token_values(cells, "completion_mask", len(all_ids), place, default=1)
    assistant_mask = _per_token_values(cells, "assistant_masks", len(all_ids), place, default=1)

    ids = []
    scored = []
    positions = zip(all_ids, attention_mask, labels, completion_mask, assistant_mask, strict=True)
    for token, is_token, label, in_completion, in_answer in positions:
        if not is_token:
            continue
        if label not in (token, _NO_LABEL, None):
            raise ValueError(
                f"{place}: each label must be its own token's id, or {_NO_LABEL} for none. "
                "Do not shift them: training does that."
            )
        ids.append(token)
        scored.append(label != _NO_LABEL and bool(in_completion) and bool(in_answer))

    if ids and not any(scored):
        notes.add(place, "no token has a label, so it is left out.")
    # The tokens after the last scored one are padding, or at any rate no prediction depends on them.
    while scored and not scored[-1]:
        ids.pop()
        scored.pop()

    has_labels = any(label is not None for label in labels)
    if has_labels or not all(scored):
        return [LabelledTokens.with_mask(ids, scored)]
    return [Tokens(part) for part in cut_into_parts(Tokens.of(ids), MAX_DOCUMENT_CHARACTERS)]


def _per_token_values(cells: dict[str, Any], part: str, token_count: int, place: str, default: int | None) -> list[Any]:
    """Reads a part that has a value for each token, and gives every token the default if the row lacks it."""
    cell = cells.get(part)
    # A single integer under "labels" is the class of the whole row. It is no label of a token.
    if isinstance(cell, int | None):
        return [default] * token_count
    values = cell_as_list(cell, part, place)
    if len(values) != token_count:
        raise ValueError(f"{place}: {token_count} token ids, and {len(values)} values in {part}. Fix the row.")
    return values
