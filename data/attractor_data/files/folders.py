"""Finds the data files of a file, a folder or a glob, and accounts for every other file there."""

import glob
import logging
import os
import re
from collections.abc import Callable, Collection, Iterator
from pathlib import Path
from typing import NamedTuple

from .columns import MissingColumn
from .json_files import read_json
from .lines import plain_suffix
from .splits import SPLIT_NAMES, VALIDATION, MissingSplit

logger = logging.getLogger(__name__)

_SHARD = re.compile(r"(\W|_|\d|(?<![a-z])(of|part|data|set|split)(?![a-z]))+")
_NOTES = re.compile(r"(?i:readme)|LICEN[CS]E|COPYING|NOTICE|CHANGELOG|CITATION")
_METADATA = re.compile(r"meta|info|manifest|stat|config|index|summary|schema", re.IGNORECASE)
_NAMED_IN_WARNING = 5


class Listing(NamedTuple):
    files: list[Path]  # in a fixed order
    skipped: dict[Path, str]  # with the reason


def list_files(
    source: str,
    suffixes: Collection[str],
    split: str | None = None,
    look_inside: Callable[[Path], object] = id,
    or_the_only_one: bool = False,
    last_resort: Collection[str] = (),
) -> Listing:
    """`split` is by default the training split, or the only one. `look_inside` raises `MissingColumn` for metadata.

    Files that end in a `last_resort` are taken only where there are no others.
    """
    path, suffixes = Path(source).expanduser(), (*suffixes, *last_resort)
    if path.is_file():
        if split is not None:
            raise MissingSplit(
                f"data_split picks from a folder or a Hub data set, and {source} is a file. Leave it out."
            )
        if plain_suffix(path) not in (*suffixes, ""):
            raise _no_data(source, suffixes)
        return Listing([path], {})
    matches = [path] if path.is_dir() else sorted(map(Path, glob.glob(str(path), recursive=True)))
    if not matches:
        raise FileNotFoundError(f"{source} does not exist. Give a file, a folder, a glob or a Hub data set.")
    root = path if path.is_dir() else Path(os.path.commonpath([match.parent for match in matches]))

    skipped: dict[Path, str] = {}
    seen: dict[Path, Path] = {}
    found = sorted(file for match in matches for file in _walk(match, seen, skipped))
    skipped |= {file: "no known data format" for file in found if plain_suffix(file) not in suffixes}
    skipped |= _not_data([file for file in found if file not in skipped], look_inside)
    lesser = [file for file in found if file not in skipped and plain_suffix(file) in last_resort]
    if any(file not in skipped and file not in lesser for file in found):
        skipped |= dict.fromkeys(lesser, "beside data of another kind: name it by itself to read it")
    data_files = [file for file in found if file not in skipped]
    other_splits = _of_other_splits(data_files, root, split, source, or_the_only_one)
    skipped |= other_splits
    if not (files := [file for file in found if file not in skipped]):
        raise _no_data(source, suffixes)
    skipped = dict(sorted(skipped.items()))
    # A run opens the validation split after the training split, which it has not skipped.
    expected = other_splits if split == VALIDATION else {}
    _warn_of_skipped({file: why for file, why in skipped.items() if file not in expected}, root)
    return Listing(files, skipped)


def _warn_of_skipped(skipped: dict[Path, str], root: Path) -> None:
    named = [f"{os.path.relpath(file, root)} ({why})" for file, why in skipped.items()][:_NAMED_IN_WARNING]
    unnamed = len(skipped) - len(named)
    more = f", and {unnamed} more: `attractor data` lists them" if unnamed else ""
    if named:
        logger.warning("Skipping %s%s.", ", ".join(named), more)


def _no_data(source: str, suffixes: Collection[str]) -> ValueError:
    return ValueError(f"{source} has no data file. Their names end in {', '.join(suffixes)}, perhaps compressed.")


def _walk(path: Path, seen: dict[Path, Path], skipped: dict[Path, str]) -> Iterator[Path]:
    """Follows links, but enters nothing twice."""
    if not (path.is_file() or path.is_dir()):
        skipped[path] = "a broken link" if path.is_symlink() else "no ordinary file"
    elif (real := path.resolve()) in seen:
        if seen[real] != path:
            skipped[path] = f"the same as {seen[real].name or seen[real]}"
    else:
        seen[real] = path
        if path.is_file():
            yield path
            return
        for entry in sorted(path.iterdir(), key=lambda entry: (entry.is_symlink(), entry)):
            if entry.name.startswith((".", "__MACOSX", "~$")):
                skipped[entry] = "hidden"
            else:
                yield from _walk(entry, seen, skipped)


def _not_data(files: list[Path], look_inside: Callable[[Path], object]) -> dict[Path, str]:
    reasons = {file: "a note about the data" for file in files if _NOTES.fullmatch(file.name.partition(".")[0])}
    if all(plain_suffix(file) != ".txt" or file.stem.lower() in ("license", "licence") for file in files):
        reasons |= {file: "a note about the data" for file in files if file.stem.lower() in ("license", "licence")}
    for state in (file for file in files if file.name == "state.json"):
        if isinstance(saved := read_json(state).get("_data_files"), list):  # from `save_to_disk`
            names = [each.get("filename") for each in saved if isinstance(each, dict)]
            beside = (file for file in files if file.parent == state.parent and file.name not in names)
            reasons |= dict.fromkeys(beside, "metadata or a cache of `datasets`")
    missing = {}
    for file in files:
        if file not in reasons and (plain_suffix(file) == ".json" or _METADATA.search(file.name)):
            try:
                look_inside(file)
            except MissingColumn:
                missing[file] = "metadata: it lacks the column"
    # If that leaves nothing, the column's name is wrong, and reading will say so.
    return reasons | (missing if len(reasons) + len(missing) < len(files) else {})


def _split_of(file: Path, root: Path, exactly: bool, names: dict[str, str]) -> str | None:
    """`exactly` takes test-01.txt for a split, and not blood-test.txt."""
    *folders, name = (part.lower() for part in file.relative_to(root).parts)
    for part in (*folders, name.removesuffix(file.suffix.lower()).removesuffix(plain_suffix(file))):
        words = [part, _SHARD.sub("", part)] if exactly else [part, *re.findall("[a-z]+", part)]
        if split := next((names[word] for word in words if word in names), None):
            return split
    return None


def _of_other_splits(
    files: list[Path], root: Path, wanted: str | None, source: str, or_the_only_one: bool
) -> dict[Path, str]:
    """A file that names no split belongs to training."""
    names = dict(SPLIT_NAMES)
    if (root / "dataset_dict.json").is_file():
        names = {folder.name.lower(): folder.name.lower() for folder in root.iterdir()} | names
    if wanted is not None:
        wanted = names.setdefault(wanted.lower(), wanted.lower())
    splits = {file: _split_of(file, root, False, names) for file in files}
    if "train" not in splits.values() and None in splits.values():  # then these words may be mere words
        splits = {file: _split_of(file, root, plain_suffix(file) in (".txt", ".md"), names) for file in files}
    present = sorted({split or "train" for split in splits.values()})
    if len(present) == 1 and (wanted is None or or_the_only_one):
        return {}
    wanted = wanted or "train"
    if present and wanted not in present:
        raise MissingSplit(f"{source} has no split {wanted!r}. Pass one of {', '.join(present)} as --data_split.")
    return {file: f"the {split or 'train'} split" for file, split in splits.items() if (split or "train") != wanted}
