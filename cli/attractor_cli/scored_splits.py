"""Opens the data that a command scores, chooses its split if it has several, and names it in records.

A record is the set of scores that `--record` saves in a model's folder, under a name that the model's card shows.
"""

import logging
from argparse import ArgumentParser, Namespace
from collections.abc import Callable, Iterable
from functools import partial
from itertools import chain, islice
from typing import Any, Generic, NamedTuple, TypeVar

from .arguments import add_text_options

logger = logging.getLogger(__name__)

T = TypeVar("T")

DATA_SPLIT_HELP = "Score this split of a folder or a Hub data set. The default is test, else validation."


class ScoredSplit(NamedTuple, Generic[T]):
    """Holds the data that an evaluation scores.

    Attributes:
        data: What was read from the source.
        split: The name of the split. It is None if the user named none, and the source has no test or validation split.
    """

    data: T
    split: str | None


class ScoredText(NamedTuple):
    """Holds the documents that an evaluation scores, and the name under which `--record` keeps their scores."""

    documents: Iterable[str]
    name: str


def add_text_source(parser: ArgumentParser, help_if_optional: str | None = None) -> None:
    """Adds `--data`, and the flags that say how to read it.

    Args:
        parser: The command's parser.
        help_if_optional: The help of `--data`, if the command can do without that flag.
    """
    usual_help = "Score on this file, folder, quoted glob or Hub data set. Repeat the flag to score several together."
    parser.add_argument(
        "--data", action="append", metavar="SOURCE", required=not help_if_optional, help=help_if_optional or usual_help
    )
    add_text_options(parser)
    parser.set_defaults(data_split=None)  # `open_scored_split` then chooses one for each source.


def open_documents(arguments: Namespace, limit: int | None) -> ScoredText:
    """Returns the documents of every `--data` in turn, or the first `limit` of them.

    Args:
        arguments: The parsed arguments of a command that called `add_text_source`.
        limit: The most documents to return, or None for all.
    """
    corpora = []
    names = []
    for source in arguments.data:
        corpus, split = open_scored_split(source, arguments.data_split, partial(_open_split, arguments, source))
        corpora.append(corpus)
        names.append(record_name(source, arguments.data_config, split))
    # A single corpus is passed on as it is, so that the progress bar knows its length.
    documents = corpora[0] if len(corpora) == 1 else chain(*corpora)
    if limit is not None:
        documents = list(islice(documents, limit))
    return ScoredText(documents, " + ".join(names))


def open_questions(arguments: Namespace, limit: int | None) -> tuple[list[Any], ScoredText]:
    """Opens the questions of every `--data` in turn, which may be worked examples.

    Args:
        arguments: The parsed arguments of a command that called `add_text_source`.
        limit: The most questions to return, or None for all.

    Returns:
        The worked examples if every source has steps, and else an empty list. With them comes what `open_documents`
        returns, in which a worked example is its question as a plain prompt, and its answer.
    """
    from attractor_data.text.document_types import Completion
    from attractor_data.worked.reading import NotWorkedExamples, read_worked_examples
    from attractor_eval.processes import on_main_process

    def read(source: str, split: str | None) -> list[Any]:
        """Reads one split of one source."""
        return read_worked_examples(
            source,
            arguments.input_column,
            arguments.label_column,
            arguments.data_config,
            split,
            arguments.encoding,
            on_main_process,
            arguments.ignore_columns,
        )

    examples = []
    names = []
    try:
        for source in arguments.data:
            source_examples, split = open_scored_split(source, arguments.data_split, partial(read, source))
            examples += source_examples
            names.append(record_name(source, arguments.data_config, split))
    except NotWorkedExamples:
        return [], open_documents(arguments, limit)
    documents = [Completion.of(example.question, f" {example.answer}") for example in examples[:limit]]
    return examples[:limit], ScoredText(documents, " + ".join(names))


def _open_split(arguments: Namespace, source: str, split: str | None) -> Iterable[str]:
    """Opens one split of one source, where None means "train". With several processes, only the first asks the Hub."""
    from attractor_data.files.splits import TRAIN
    from attractor_data.text.corpus import open_corpus
    from attractor_eval.processes import on_main_process

    return open_corpus(
        source,
        arguments.data_config,
        split or TRAIN,
        arguments.text_column,
        arguments.encoding,
        once=on_main_process,
        input_column=arguments.input_column,
        label_column=arguments.label_column,
        ignore_columns=arguments.ignore_columns,
    )


def open_scored_split(source: str, requested: str | None, open_split: Callable[[str | None], T]) -> ScoredSplit[T]:
    """Opens the split that the user asked for, or else the test split, the validation split or the source's only data.

    Args:
        source: The name of the source, for the log.
        requested: The value of `--data_split`, or None if that was not given.
        open_split: Opens the split that it is given, or raises `MissingSplit`. None stands for the source's main data.

    Returns:
        What `open_split` returned, and the split that it was given.

    Raises:
        MissingSplit: The source lacks the requested split, or has only splits with other names than the usual ones.
    """
    from attractor_data.files.splits import TEST, VALIDATION, MissingSplit

    if requested is not None:
        return ScoredSplit(open_split(requested), requested)
    for split in (TEST, VALIDATION):
        try:
            data = open_split(split)
        except MissingSplit:
            continue
        logger.info("Scoring the %s split of %s.", split, source)
        return ScoredSplit(data, split)
    return ScoredSplit(open_split(None), None)


def record_name(source: str, config: str | None, split: str | None) -> str:
    """Names the data of an evaluation, so that each configuration and each split of a source has its own record.

    Args:
        source: The file, folder or Hub data set.
        config: The configuration of a Hub data set, or None.
        split: The split that was scored, or None.

    Returns:
        A name such as "openai/gsm8k (main, test)". It shows none of the user's folders.
    """
    from attractor_data.files.hub_names import public_name

    parts = [part for part in (config, split) if part]
    if not parts:
        return public_name(source)
    return f"{public_name(source)} ({', '.join(parts)})"
