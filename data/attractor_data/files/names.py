"""Tells the name of a Hub repository from a local path."""

import os
import re
from pathlib import Path


def is_hub_id(source: str) -> bool:
    """Whether `source` names a Hub repository, and nothing on this machine."""
    if not re.fullmatch(r"\w[\w.-]*(/\w[\w.-]*)?", source) or os.path.lexists(source):
        return False
    # "runs/typo" is a mistyped path if there is a folder "runs".
    return "/" not in source or not os.path.isdir(source.partition("/")[0])


def without_revision(source: str) -> tuple[str, str | None]:
    """Parts `owner/name@revision`. Anything else is returned whole."""
    name, _, revision = source.partition("@")
    is_pinned = revision and is_hub_id(name) and not os.path.lexists(source)
    return (name, revision) if is_pinned else (source, None)


def public_name(source: str) -> str:
    """A Hub name as it is, and of a local path the last part only."""
    return source if is_hub_id(without_revision(source)[0]) else Path(os.path.abspath(source)).name
