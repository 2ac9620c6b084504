"""Shows a text in the terminal, with each token shaded by the solver iterations that it took.

`token_iterations` measures the iterations, and `shade` colours the text from pale (fewest) to red (most). Both work
on *pieces* of the text, each of which is one token, or one character that takes several tokens.

An Attractor model computes each token with a *solver*, which repeats a small network until its output stops changing.
Each repetition is an iteration, and some tokens need more than others.
"""

import torch
from rich.text import Text
from transformers import PreTrainedModel, PreTrainedTokenizerFast

from attractor_data.terminal import escape_controls

from ..model_properties import require_solver
from ..prompts import encode_prompt

# The backgrounds at the two ends of the scale, as red, green and blue.
_PALE = (255, 247, 228)
_RED = (226, 74, 40)


@torch.no_grad()
def token_iterations(model: PreTrainedModel, tokenizer: PreTrainedTokenizerFast, text: str) -> list[tuple[str, int]]:
    """Measures the iterations that a model spends at each token of a text, in order to predict the next token.

    Args:
        model: An Attractor language model.
        tokenizer: Its tokenizer.
        text: The text.

    Returns:
        Pieces that add up to `text`, each with its iterations. A piece is one token, or else one character that takes
        several tokens, with the most iterations of any of them.

    Raises:
        ValueError: If the model has no solver, or the text is empty.
    """
    require_solver(model)
    output = model.model(encode_prompt(model, tokenizer, text), use_cache=False)
    offsets = tokenizer(text, return_offsets_mapping=True, verbose=False).offset_mapping
    token_ends = [end for _, end in offsets]
    token_ends[-1] = len(text)  # the last piece takes whatever the tokenizer dropped from the end

    # The tokens of one character all end at the same offset. BOS ends at 0, and gets no piece.
    iterations_by_end: dict[int, int] = {}
    for end, iterations in zip(token_ends, output.solver_iterations[0].tolist(), strict=True):
        if end > 0:
            iterations_by_end[end] = max(iterations, iterations_by_end.get(end, 0))

    pieces = []
    start = 0
    for end, iterations in iterations_by_end.items():
        pieces.append((text[start:end], iterations))
        start = end
    return pieces


def shade(pieces: list[tuple[str, int]], color: bool = True) -> Text:
    """Shades a whole text, on a scale from its own fewest iterations to its most.

    Args:
        pieces: The result of `token_iterations`.
        color: Whether the terminal has colours. If so, a legend follows the text.

    Returns:
        The text, for `rich` to print.
    """
    counts = sorted({iterations for _, iterations in pieces})
    fewest = counts[0]
    most = counts[-1]
    shaded = Text.assemble(*(shaded_piece(text, iterations, fewest, most, color) for text, iterations in pieces))
    if color:
        shaded.append("\n\niterations: ")
        for count in counts:
            shaded.append(f" {count} ", _style(count, fewest, most))
    return shaded


def shaded_piece(text: str, iterations: int, fewest: int, most: int, color: bool) -> Text:
    """Shades one piece of text. Control characters are escaped, so that a text cannot command the terminal.

    Args:
        text: The piece.
        iterations: The iterations that it took.
        fewest: The iterations that get the palest shade.
        most: The iterations that get the strongest shade.
        color: Whether the terminal has colours. If not, the iterations follow the piece in square brackets.

    Returns:
        The piece, for `rich` to print.
    """
    escaped = escape_controls(text)
    if color:
        return Text(escaped, _style(iterations, fewest, most))
    return Text(f"{escaped}[{iterations}]")


def _style(iterations: int, fewest: int, most: int) -> str:
    """Returns the `rich` style of black text on the shade for this many iterations."""
    share = min(1, max(0, iterations - fewest) / max(1, most - fewest))
    red, green, blue = (round(pale + share * (strong - pale)) for pale, strong in zip(_PALE, _RED, strict=True))
    return f"rgb(0,0,0) on rgb({red},{green},{blue})"
