"""Builds pieces of Markdown for model cards and reports, so that users' text is shown as text and never as markup."""

import re
from collections.abc import Sequence
from typing import Any

# The characters that Markdown or HTML might act on. An underscore within a word, as in `solver_tol`, is harmless.
_MARKUP = re.compile(
    r"""
    [^\w .,/+=%-]     # anything but a letter, a digit, an underscore, a space or harmless punctuation
    | (?<![^\W_])_    # an underscore that does not follow a letter or a digit
    | _(?![^\W_])     # an underscore that no letter or digit follows
    | ^[-+=](?![\w.]) # the start of a list or a rule, as in "- x" or "---", but no sign of a number
    | (?<=\d)\.(?=\ ) # the full stop of a numbered list, as in "1. x"
    | (?<=www)\.      # the dot that would make an address into a link
    """,
    re.VERBOSE,
)
_SHORTEST_FENCE = 3


def plain(value: Any) -> str:
    """Escapes a value, so that Markdown shows it as plain text on one line.

    Args:
        value: Anything that came from a user, such as the name of a file. It is converted with `str`.

    Returns:
        The text, with each run of whitespace as one space, and each character of markup as an HTML entity.
    """
    one_line = " ".join(str(value).split())
    return _MARKUP.sub(lambda match: f"&#{ord(match[0])};", one_line)


def code_block(language: str, code: str) -> str:
    """Puts code in a fenced block. The fence is longer than any run of backticks in the code, which cannot close it.

    Args:
        language: The language to highlight, such as "python".
        code: The code.

    Returns:
        The block, without a final line break.
    """
    longest_run = max((len(run) for run in re.findall("`+", code)), default=0)
    fence = "`" * max(_SHORTEST_FENCE, longest_run + 1)
    return f"{fence}{language}\n{code.rstrip()}\n{fence}"


def table(header: Sequence[str], rows: Sequence[Sequence[str]]) -> str:
    """Lays out a table. The cells are not escaped, so pass users' text through `plain` first.

    Args:
        header: The title of each column.
        rows: The cells of each row.

    Returns:
        The table, without a final line break.
    """
    rule = ["---"] * len(header)
    lines = [f"| {' | '.join(cells)} |" for cells in [header, rule, *rows]]
    return "\n".join(lines)
