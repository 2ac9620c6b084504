"""Opens what `--data` names: one source of documents, or several that make a mixture.

A *source* is a file, a folder, a glob or a Hub data set, and opening it gives a `Corpus`, with random access to its
documents. A *mixture* is one corpus made of several, in which optional weights set each one's share of the documents.
"""

import os
from collections.abc import Sequence
from typing import Any

from ..source_lists import check_has_no_weight, parse_sources
from .corpus import UnusedOption, open_corpus
from .mixture import Mixture
from .parquet_corpus import ParquetCorpus
from .random_access import Corpus


def open_sources(data: str | Sequence[str], **options: Any) -> Corpus:
    """Opens one source of documents, or several as a mixture.

    Args:
        data: One source or several, as `open_corpus` takes them. Each of several may end in a weight, such as ":0.7".
        **options: Further arguments of `open_corpus`. Each goes to the sources that have a use for it, so `config`
            goes to those on the Hub, and `encoding` to text files.

    Returns:
        The corpus of a lone source, or else a `Mixture`.

    Raises:
        FileNotFoundError: A source does not exist.
        ValueError: A source cannot be read, a weight is wrong, the sources cannot be mixed, or no source has a use
            for an option.
        ConnectionError: The Hub cannot be reached.

    Example:
        >>> corpus = open_sources(["chats.jsonl:0.7", "notes/:0.3"])
    """
    sources = parse_sources(data)
    if len(sources) == 1:
        check_has_no_weight(sources[0].name)
        return open_corpus(sources[0].name, **options)

    refusals: list[UnusedOption] = []
    corpora = [_open_with_usable_options(source.name, options, refusals) for source in sources]
    # An option is a mistake only if every source has refused it.
    for refusal in refusals:
        refusing_sources = sum(other.names == refusal.names for other in refusals)
        if refusing_sources == len(sources):
            raise refusal
    _check_no_file_is_shared(corpora)
    _check_no_stream_is_mixed_with_examples(corpora)
    weights = [source.weight for source in sources if source.weight is not None]
    return Mixture(corpora, weights or None)


def open_where_options_apply(name: str, **options: Any) -> Corpus:
    """Opens a source as `open_corpus` does, but ignores an option that does not apply instead of refusing it.

    It suits a run on a mixture, whose options may be meant for only some of its sources.

    Args:
        name: The source, without its weight.
        **options: Further arguments of `open_corpus`.

    Returns:
        The corpus.

    Raises:
        FileNotFoundError: The source does not exist.
        ValueError: The source cannot be read.
        ConnectionError: The Hub cannot be reached.
    """
    return _open_with_usable_options(name, options, refusals=[])


def _open_with_usable_options(name: str, options: dict[str, Any], refusals: list[UnusedOption]) -> Corpus:
    """Opens a source without the options that it has no use for, and adds its refusal of each to `refusals`."""
    try:
        return open_corpus(name, **options)
    except UnusedOption as refusal:
        refusals.append(refusal)
        other_options = {option: value for option, value in options.items() if option not in refusal.names}
    return _open_with_usable_options(name, other_options, refusals)


def _check_no_file_is_shared(corpora: list[Corpus]) -> None:
    """Raises if two sources read the same file, whose documents would then count twice."""
    first_readers: dict[str, Corpus] = {}
    for corpus in corpora:
        for file in corpus.files or [corpus.name]:
            first_reader = first_readers.setdefault(os.path.realpath(file), corpus)
            if first_reader is not corpus:
                raise ValueError(
                    f"--data names {file} twice, through {first_reader.name} and {corpus.name}. Name it once. "
                    "To train on a source more often, give each source a weight, as in a.txt:2 b.txt:1."
                )


def _check_no_stream_is_mixed_with_examples(corpora: list[Corpus]) -> None:
    """Raises for text that is streamed from the Hub beside conversations, since that would download all of it.

    An *example* is a conversation, a prompt with its completion, or token ids with labels. A run that has any reads all
    its data before it begins.
    """
    if not any(corpus.examples for corpus in corpora):
        return
    for corpus in corpora:
        if isinstance(corpus, ParquetCorpus) and corpus.files[0].startswith("hf://"):
            raise ValueError(
                f"{corpus.name} is streamed from the Hub, and a run on conversations reads all its data before it "
                "begins. Save the part that you want to a file, and mix that file in."
            )
