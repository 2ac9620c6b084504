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


def public_name(source: str) -> str:
    """A Hub name as it is, and of a local path the last part only."""
    return source if is_hub_id(source) else Path(os.path.abspath(source)).name
