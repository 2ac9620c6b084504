"""A text with each token shaded by the iterations it took, for the terminal."""

import torch
from rich.text import Text
from transformers import PreTrainedModel, PreTrainedTokenizerFast

from attractor_data.terminal import escape_controls

from ..perplexity import require_solver
from ..sampling import encode_prompt

_FEWEST, _MOST = (255, 247, 228), (226, 74, 40)


@torch.no_grad()
def token_iterations(model: PreTrainedModel, tokenizer: PreTrainedTokenizerFast, text: str) -> list[tuple[str, int]]:
    """Pieces that add up to `text`, each with the iterations spent at it, to predict what follows."""
    require_solver(model)
    counts = model.model(encode_prompt(model, tokenizer, text), use_cache=False).solver_iterations[0].tolist()
    ends = [end for _, end in tokenizer(text, return_offsets_mapping=True, verbose=False).offset_mapping]
    # The tokens of one character end together, and BOS ends before the text begins.
    by_end: dict[int, int] = {}
    for end, count in zip([*ends[:-1], len(text)], counts, strict=True):
        if end:
            by_end[end] = max(count, by_end.get(end, 0))
    return [(text[start:end], by_end[end]) for start, end in zip([0, *by_end], by_end, strict=False)]


def _style(count: int, fewest: int, most: int) -> str:
    share = min(1, max(0, count - fewest) / max(1, most - fewest))
    red, green, blue = (round(low + share * (high - low)) for low, high in zip(_FEWEST, _MOST, strict=True))
    return f"rgb(0,0,0) on rgb({red},{green},{blue})"


def shaded_piece(piece: str, count: int, fewest: int, most: int, color: bool) -> Text:
    """Without `color`, its count follows it in brackets."""
    shown = escape_controls(piece)
    return Text(shown, _style(count, fewest, most)) if color else Text(f"{shown}[{count}]")


def shade(pieces: list[tuple[str, int]], color: bool = True) -> Text:
    counts = sorted({count for _, count in pieces})
    shaded = Text.assemble(*(shaded_piece(*piece, counts[0], counts[-1], color) for piece in pieces))
    if color:
        shaded.append("\n\niterations: ")
        for count in counts:
            shaded.append(f" {count} ", _style(count, counts[0], counts[-1]))
    return shaded
