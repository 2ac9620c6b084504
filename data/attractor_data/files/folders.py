"""Finds the data files of a file, a folder or a glob, and gives a reason for every file that it skips.

`list_files` walks the source, and then narrows the files down in four steps. It drops unknown formats, then notes and
metadata, then fallback formats if there is other data, and then the files of other splits.

The *source* is the file, folder or glob that the user named. A *note* is a README, a licence or the like. A *fallback*
format is one that the caller reads only when there is nothing else. A file's *split*, such as train or test, is told
from the words in its path.
"""

import glob
import logging
import os
import re
from collections.abc import Callable, Collection, Iterator
from pathlib import Path
from typing import NamedTuple

from .columns import MissingColumn
from .formats import OTHER_SPREADSHEET_SUFFIXES, WORKBOOK_SUFFIXES, format_suffix
from .json_files import read_json
from .splits import SPLIT_NAMES, TRAIN, VALIDATION, MissingSplit

logger = logging.getLogger(__name__)

# These begin the names of hidden files, of the folder that macOS adds to archives, and of Office's lock files.
_HIDDEN_PREFIXES = (".", "__MACOSX", "~$")
# This matches the name of a note up to its first dot, as in "readme.md" and "LICENSE.txt". Only a README may be in
# lower case, because "notice.txt" could be an article of the corpus.
_NOTE_NAME = re.compile(r"(?i:readme)|LICEN[CS]E|COPYING|NOTICE|CHANGELOG|CITATION")
# A file with one of these words in its name, such as "stats.csv", may be metadata. Its columns decide.
_METADATA_WORD = re.compile(r"meta|info|manifest|stat|config|index|summary|schema", re.IGNORECASE)
# This matches what surrounds the split in the name of a shard. Removing it from "test-00001-of-00004" leaves "test".
_SHARD_DECORATION = re.compile(
    r"""
    ( \W | _ | \d                                       # punctuation and numbers
    | (?<![a-z]) (of|part|data|set|split) (?![a-z])     # these words, but not inside longer ones
    )+
    """,
    re.VERBOSE,
)
# This matches each word of a name in lower case: "wiki.train" has "wiki" and "train".
_WORD = re.compile("[a-z]+")
_MAX_FILES_IN_WARNING = 5


class Listing(NamedTuple):
    """Accounts for all the files of a source.

    Attributes:
        files: The files to read, sorted by path.
        skipped: The reason why each other file or folder is not read.
    """

    files: list[Path]
    skipped: dict[Path, str]


def list_files(
    source: str,
    suffixes: Collection[str],
    split: str | None = None,
    check_columns: Callable[[Path], object] | None = None,
    accept_any_single_split: bool = False,
    fallback_suffixes: Collection[str] = (),
) -> Listing:
    """Finds the data files of a local source, and warns of those that it skips.

    Args:
        source: A file, a folder or a glob.
        suffixes: The formats that the caller can read. A file that is named by itself may also have no suffix.
        split: The split to read. None means the training split, or the only split if there is just one.
        check_columns: Reads the start of a file that may be metadata, and raises `MissingColumn` if it is not data.
        accept_any_single_split: Whether a source with just one split gives that split, whichever was asked for.
        fallback_suffixes: Formats that are read only if the source has no files in `suffixes`.

    Returns:
        The files to read, of which there is at least one, and the files that are skipped.

    Raises:
        FileNotFoundError: The source does not exist.
        MissingSplit: The source has no such split.
        ValueError: The source has no data file.
    """
    path = Path(source).expanduser()
    known_suffixes = (*suffixes, *fallback_suffixes)
    if path.is_file():
        if split is not None:
            raise MissingSplit(
                f"data_split picks from a folder or a Hub data set, and {source} is a file. Leave it out."
            )
        if format_suffix(path) not in (*known_suffixes, ""):
            raise _no_data_error(source, known_suffixes)
        return Listing([path], {})

    matches = [path] if path.is_dir() else sorted(map(Path, glob.glob(str(path), recursive=True)))
    if not matches:
        raise FileNotFoundError(f"{source} does not exist. Give a file, a folder, a glob or a Hub data set.")
    root = path if path.is_dir() else Path(os.path.commonpath([match.parent for match in matches]))

    listing = _find_all_files(matches)
    listing = _skip(listing, _unknown_formats(listing.files, known_suffixes))
    listing = _skip(listing, _notes_and_metadata(listing.files, check_columns))
    listing = _skip(listing, _unneeded_fallbacks(listing.files, fallback_suffixes))
    other_splits = _files_of_other_splits(listing.files, root, split, source, accept_any_single_split)
    listing = _skip(listing, other_splits)
    if not listing.files:
        raise _no_data_error(source, known_suffixes)

    # A run opens the validation split after it has read the training split, so a warning that the training files are
    # skipped would mislead.
    not_worth_a_warning = other_splits if split == VALIDATION else {}
    _warn_of_skipped({file: why for file, why in listing.skipped.items() if file not in not_worth_a_warning}, root)
    return listing


def _skip(listing: Listing, reasons: dict[Path, str]) -> Listing:
    """Moves the files in `reasons` from those that are read to those that are skipped."""
    files = [file for file in listing.files if file not in reasons]
    skipped = listing.skipped | reasons
    return Listing(files, dict(sorted(skipped.items())))


def _find_all_files(matches: list[Path]) -> Listing:
    """Lists the ordinary files at or under the paths, each only once, and notes why anything else is skipped."""
    first_paths: dict[Path, Path] = {}
    skipped: dict[Path, str] = {}
    files: list[Path] = []
    for match in matches:
        if len(matches) > 1 and match.name.startswith(_HIDDEN_PREFIXES):  # A glob can match a workbook's lock file.
            skipped[match] = "hidden"
        else:
            files += _walk(match, first_paths, skipped)
    return Listing([file for file in sorted(files) if file not in skipped], skipped)


def _walk(path: Path, first_paths: dict[Path, Path], skipped: dict[Path, str]) -> Iterator[Path]:
    """Yields the files at or under a path, and adds everything else to `skipped`.

    Links are followed, but nothing is entered twice: `first_paths` maps each resolved path to the path that reached it.
    """
    if not (path.is_file() or path.is_dir()):
        skipped[path] = "a broken link" if path.is_symlink() else "no ordinary file"
        return
    resolved = path.resolve()
    if resolved in first_paths:
        first_path = first_paths[resolved]
        if first_path != path:
            skipped[path] = f"the same as {first_path.name or first_path}"
        return

    first_paths[resolved] = path
    if path.is_file():
        yield path
        return
    # Links come last, so that a file is read under its own name and the link to it is what is skipped.
    for entry in sorted(path.iterdir(), key=lambda entry: (entry.is_symlink(), entry)):
        if entry.name.startswith(_HIDDEN_PREFIXES):
            skipped[entry] = "hidden"
        else:
            yield from _walk(entry, first_paths, skipped)


def _unknown_formats(files: list[Path], known_suffixes: Collection[str]) -> dict[Path, str]:
    """Returns the files that the caller cannot read, with that reason."""
    return {file: "no known data format" for file in files if format_suffix(file) not in known_suffixes}


def _unneeded_fallbacks(files: list[Path], fallback_suffixes: Collection[str]) -> dict[Path, str]:
    """Returns the files in a fallback format with the reason to skip them, unless there are no other files."""
    fallbacks = [file for file in files if format_suffix(file) in fallback_suffixes]
    if len(fallbacks) == len(files):
        return {}
    return dict.fromkeys(fallbacks, "beside data of another kind: name it by itself to read it")


def _notes_and_metadata(files: list[Path], check_columns: Callable[[Path], object] | None) -> dict[Path, str]:
    """Returns the files that describe or repeat the data and are not part of it, each with the reason.

    `check_columns` raises `MissingColumn` for a file that lacks the wanted columns. With None, no columns are checked.
    """
    reasons = dict.fromkeys(_notes(files), "a note about the data")
    reasons |= dict.fromkeys(_extras_of_save_to_disk(files), "metadata or a cache of `datasets`")
    reasons |= dict.fromkeys(_exported_workbooks(files), "a workbook beside its export")
    if check_columns is None:
        return reasons

    candidates = [file for file in files if file not in reasons]
    metadata = [file for file in candidates if _is_metadata(file, check_columns)]
    # If every file lacks the column, then the column's name is wrong, and reading will say so.
    if len(metadata) < len(candidates):
        reasons |= dict.fromkeys(metadata, "metadata: it lacks the column")
    return reasons


def _notes(files: list[Path]) -> list[Path]:
    """Returns the READMEs, licences and the like."""
    notes = [file for file in files if _NOTE_NAME.fullmatch(file.name.partition(".")[0])]
    # Among other .txt files, "license.txt" may be an article. Beside data in another format, it is a licence.
    licences = [file for file in files if file.stem.lower() in ("license", "licence")]
    has_articles = any(format_suffix(file) == ".txt" and file not in notes + licences for file in files)
    return notes if has_articles else notes + licences


def _extras_of_save_to_disk(files: list[Path]) -> list[Path]:
    """Returns the files in a folder from `Dataset.save_to_disk` that its state.json does not list as data."""
    extras = []
    for state_file in files:
        if state_file.name != "state.json":
            continue
        shards = read_json(state_file).get("_data_files")
        if isinstance(shards, list):
            shard_names = [shard.get("filename") for shard in shards if isinstance(shard, dict)]
            extras += [file for file in files if file.parent == state_file.parent and file.name not in shard_names]
    return extras


def _exported_workbooks(files: list[Path]) -> list[Path]:
    """Returns the workbooks that would be read twice, as "a.xlsx" would be beside "a.csv"."""
    workbooks = [file for file in files if format_suffix(file) in WORKBOOK_SUFFIXES]
    other_stems = {file.with_suffix("") for file in files if format_suffix(file) not in WORKBOOK_SUFFIXES}
    return [file for file in workbooks if file.with_suffix("") in other_stems]


def _is_metadata(file: Path, check_columns: Callable[[Path], object]) -> bool:
    """Tells whether a file has a name that metadata could have, and lacks the wanted columns.

    Any .json file or workbook could be metadata, and so could a file with a word such as "stats" in its name.
    """
    if format_suffix(file) not in (".json", *WORKBOOK_SUFFIXES) and not _METADATA_WORD.search(file.name):
        return False
    try:
        check_columns(file)
    except MissingColumn:
        return True
    return False


def _files_of_other_splits(
    files: list[Path], root: Path, wanted: str | None, source: str, accept_any_single_split: bool
) -> dict[Path, str]:
    """Returns the files outside the wanted split, each with the reason, and raises if that split is missing.

    Args:
        files: The data files.
        root: The folder that holds them all. Only the part of a path below it can name a split.
        wanted: The split to read. None means the training split, or the only split if there is just one.
        source: The source as the user named it, for the message.
        accept_any_single_split: Whether a source with just one split is read whole, whichever split is wanted.
    """
    split_names = dict(SPLIT_NAMES)
    if (root / "dataset_dict.json").is_file():  # `DatasetDict.save_to_disk` makes a folder for each split.
        for entry in root.iterdir():
            split_names.setdefault(entry.name.lower(), entry.name.lower())
    if wanted is not None:  # Whatever the user asks for counts as the name of a split.
        wanted = split_names.setdefault(wanted.lower(), wanted.lower())

    splits = _assign_splits(files, root, split_names)
    present = sorted(set(splits.values()))
    if len(present) == 1 and (wanted is None or accept_any_single_split):
        return {}
    wanted = wanted or TRAIN
    if present and wanted not in present:
        raise MissingSplit(f"{source} has no split {wanted!r}. Pass one of {', '.join(present)} as --data_split.")
    return {file: f"the {split} split" for file, split in splits.items() if split != wanted}


def _assign_splits(files: list[Path], root: Path, split_names: dict[str, str]) -> dict[Path, str]:
    """Returns the split of each file. A file that names no split belongs to the training split.

    `split_names` maps each spelling of a split, such as "dev", to its usual name, such as "validation".
    """
    splits = {file: _split_in_path(file, root, split_names, strict=False) for file in files}
    if TRAIN not in splits.values() and None in splits.values():
        # The folder does not seem to be laid out in splits, so "test" in the title of an article is only a word.
        for file in files:
            if format_suffix(file) in (".txt", ".md"):
                splits[file] = _split_in_path(file, root, split_names, strict=True)
    return {file: split or TRAIN for file, split in splits.items()}


def _split_in_path(file: Path, root: Path, split_names: dict[str, str], strict: bool) -> str | None:
    """Returns the first split that a file's folders or name mention below `root`.

    Any word counts, unless `strict` is set. Then "test-01.txt" names a split, and "blood-test.txt" does not.
    """
    *folders, name = [part.lower() for part in file.relative_to(root).parts]
    stem = name.removesuffix(file.suffix.lower()).removesuffix(format_suffix(file))
    for part in (*folders, stem):
        words = [_SHARD_DECORATION.sub("", part)] if strict else _WORD.findall(part)
        for word in (part, *words):
            if word in split_names:
                return split_names[word]
    return None


def _warn_of_skipped(skipped: dict[Path, str], root: Path) -> None:
    """Logs one warning that names the first few skipped files and counts the rest."""
    if not skipped:
        return
    descriptions = [f"{os.path.relpath(file, root)} ({reason})" for file, reason in skipped.items()]
    unnamed_count = len(descriptions) - _MAX_FILES_IN_WARNING
    more = f", and {unnamed_count} more: `attractor data` lists them" if unnamed_count > 0 else ""
    logger.warning("Skipping %s%s.", ", ".join(descriptions[:_MAX_FILES_IN_WARNING]), more)


def _no_data_error(source: str, suffixes: Collection[str]) -> ValueError:
    """Builds the error for a source in which nothing can be read."""
    if format_suffix(Path(source)) in OTHER_SPREADSHEET_SUFFIXES:
        return ValueError(f"{source} is a kind of workbook that cannot be read. Save it as .xlsx or as CSV UTF-8.")
    return ValueError(
        f"{source} has no data file. The name of a data file ends in {', '.join(suffixes)}, and it may be compressed."
    )
