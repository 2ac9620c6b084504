"""Markdown in which users' text stays text."""

import re
from typing import Any


def plain(value: Any) -> str:
    """On one line, and with nothing that Markdown or HTML would act on."""
    return re.sub(r"[^\w .,/+=%-]|(?<![^\W_])_|_(?![^\W_])", lambda m: f"&#{ord(m[0])};", " ".join(str(value).split()))


def fenced(language: str, code: str) -> str:
    fence = "`" * max([3, *(len(run) + 1 for run in re.findall("`+", code))])
    return f"{fence}{language}\n{code.rstrip()}\n{fence}"


def table(header: tuple[str, ...], rows: list[tuple[str, ...]]) -> str:
    return "\n".join(f"| {' | '.join(row)} |" for row in [header, ("---",) * len(header), *rows])
