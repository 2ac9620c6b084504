"""Tells the name of a Hub repository from a local path, without asking the Hub."""

import os
import re
from pathlib import Path

# A repository is called "name" or "owner/name", as in "gpt2" and "HuggingFaceFW/fineweb-edu".
_REPOSITORY_NAME = re.compile(r"\w[\w.-]*(/\w[\w.-]*)?")


def is_hub_id(source: str) -> bool:
    """Tells whether a source has the form of a Hub repository's name, and names nothing on this machine.

    Args:
        source: A name or a path that a user gave, without any "@revision".

    Returns:
        Whether to look for the source on the Hub. The repository need not exist.
    """
    if not _REPOSITORY_NAME.fullmatch(source) or os.path.lexists(source):
        return False
    # "runs/typo" is a mistyped path if there is a folder "runs".
    owner, slash, _ = source.partition("/")
    return not (slash and os.path.isdir(owner))


def split_revision(source: str) -> tuple[str, str | None]:
    """Splits "owner/name@revision" into the name of the repository and the revision.

    Args:
        source: A name or a path that a user gave.

    Returns:
        The name and the revision. A local path, or a name without a revision, is returned unchanged with None.
    """
    name, _, revision = source.partition("@")
    if revision and is_hub_id(name) and not os.path.lexists(source):
        return name, revision
    return source, None


def public_name(source: str) -> str:
    """Names a source in a way that can be published, as in a model card, without revealing the user's folders.

    Args:
        source: A name or a path that a user gave.

    Returns:
        A Hub name as it is, or the last part of a local path.
    """
    name, _ = split_revision(source)
    if is_hub_id(name):
        return source
    return Path(os.path.abspath(source)).name
