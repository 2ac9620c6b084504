"""Reads the examples out of the README and the docs."""

import json
import re
import shlex
from dataclasses import dataclass

import yaml
from markdown_it import MarkdownIt

SHELLS = ("bash", "sh", "shell")
# A block in one of these shows a formula, a diagram or what a command prints.
NOT_CODE = ("", "text", "math", "mermaid", "csv", "bibtex")
NOT_RUN_COMMENT = re.compile(r"<!--\s*not run:\s*(\S.*?)\s*-->", re.DOTALL)


@dataclass(frozen=True)
class Example:
    """One shell command, or one whole block of Python."""

    place: str  # the page, and the line where the block starts
    text: str
    is_python: bool
    reason_not_run: str | None  # from a comment `<!-- not run: REASON -->` just above the block

    @property
    def words(self):
        """The arguments of a command, or the quoted strings of Python."""
        return re.findall(r'"([^"\n]*)"', self.text) if self.is_python else shlex.split(self.text)


def pages(root):
    return [root / "README.md", *sorted(root.glob("docs/**/*.md"))]


def commands_in(block):
    """Returns the commands of a shell block, each on one line and without comments."""
    lines = block.replace("\\\n", " ").splitlines()
    commands = [shlex.split(line, comments=True) for line in lines]
    return [shlex.join(words) for words in commands if words]


def examples_in(page):
    """Returns a page's examples in order. Raises for a block that is neither an example nor well-formed data."""
    examples = []
    tokens = MarkdownIt().parse(page.read_text(encoding="utf-8"))
    for previous, token in zip([None, *tokens], tokens, strict=False):
        if token.type not in ("fence", "code_block"):
            continue
        place = f"{page}:{token.map[0] + 1}"
        language = token.info.strip()
        comment = previous and NOT_RUN_COMMENT.search(previous.content)
        reason = comment[1] if comment else None
        if language == "python":
            examples.append(Example(place, token.content, True, reason))
        elif language in SHELLS:
            examples += [Example(place, command, False, reason) for command in commands_in(token.content)]
        else:
            check_data_block(place, language, token.content)
    return examples


def check_data_block(place, language, content):
    if language in ("json", "jsonl"):
        rest = content.strip()
        while rest:  # one value, or one on each line
            end = json.JSONDecoder().raw_decode(rest)[1]
            rest = rest[end:].strip()
    elif language == "yaml":
        yaml.safe_load(content)
    elif language not in NOT_CODE:
        raise ValueError(f"{place}: no test reads a block of {language!r}. Mark it as bash, python or text.")
    elif re.match(r"(\$ )?(attractor|python|accelerate|import|from \S+ import) ", content):
        raise ValueError(f"{place}: this block looks like code. Mark it as bash or python, so that it is tested.")
