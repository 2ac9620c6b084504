"""Reads users' worked examples from tables.

A row has a question, a list of steps and an answer:

    {"question": "Ann has 2. Bo has 1 more. What has Bo?", "steps": ["Ann 2", "Bo 3"], "answer": "3"}

Each step says what is known after its sentence, and may be null. The question may also be a list of pieces, which then
stand for its sentences. A row's *place* says where it is, for messages, such as "a.jsonl, line 3".
"""

import re
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

from ..files.columns import MissingColumn, find_column, quote_names
from ..files.hub import RunOnce, run_in_this_process
from ..files.json_files import as_written
from ..files.tables import table_rows
from ..sequences.reading import check_size, list_tables
from ..text.cell_values import cell_as_list, cell_as_text_or_number, parse_printed_value, replace_lone_surrogates
from ..text.column_detection import (
    ANSWER_COLUMNS,
    QUESTION_COLUMNS,
    ColumnOptions,
    example_columns_among,
    find_only_column,
    format_option,
)
from .examples import WorkedExample, split_sentences

_STEPS_COLUMN = "steps"
_MAX_QUOTED_CHARACTERS = 40
# NumPy prints a list without commas, as in "['Ann 2' None 'Bo 3']". This matches one item of such a list.
_NUMPY_ITEM = r"""'(?:[^'\\]|\\.)*'|"(?:[^"\\]|\\.)*"|None"""
_NUMPY_LIST = re.compile(rf"\[(?:\s*(?:{_NUMPY_ITEM}))+\s*\]")
_WHAT_STEPS_ARE = (
    'Each row needs a list "steps" that says what is known after each sentence of its question, such as '
    '["Ann red", "Bo blue", "Ann blue Bo red"]. Answers alone teach too little: a model that is trained on them stays '
    "at chance. `attractor stories FILE --with_steps` writes a sample."
)


class NotWorkedExamples(MissingColumn):
    """A source has no lists of steps, though it may hold questions and answers in another form."""


def read_worked_examples(
    source: str,
    input_column: str | None = None,
    label_column: str | None = None,
    config: str | None = None,
    split: str | None = None,
    encoding: str | None = None,
    once: RunOnce = run_in_this_process,
    ignore_columns: str | None = None,
) -> list[WorkedExample]:
    """Reads all the worked examples of a source into memory.

    Args:
        source: A CSV, TSV, JSON, JSON Lines, parquet, Arrow or Excel file, a folder or glob of them, or a Hub data set.
        input_column: The column of questions, or None to find it by its usual names.
        label_column: The column of answers, or None to find it by its usual names.
        config: The configuration of a Hub data set.
        split: The split of a folder or a Hub data set, or None for the training split.
        encoding: The encoding of text files, or None for UTF-8.
        once: Runs a function in one process of a job and returns its result in all, so that only one asks the Hub.
        ignore_columns: The columns to leave out, with commas between them, or "*" for all that have no place.

    Returns:
        The examples, of which at least one has a step.

    Raises:
        FileNotFoundError: The source does not exist.
        NotWorkedExamples: The source has no steps.
        ValueError: A row or a column is faulty, or the source is over the limit of 2 million rows or 200 million
            characters.
    """
    choose = partial(_choose_columns, ColumnOptions(input=input_column, label=label_column, ignored=ignore_columns))
    examples = []
    characters = 0
    for file in list_tables(source, config, split, choose, encoding, once):
        for example in _examples_in(file, choose, encoding):
            examples.append(example)
            characters += sum(map(len, example.pieces))
            check_size(source, len(examples), characters)
    if not any(example.num_steps for example in examples):
        raise NotWorkedExamples(f"{source} has no steps. {_WHAT_STEPS_ARE}")
    return examples


def _choose_columns(options: ColumnOptions, place: str, all_names: list[str]) -> list[str]:
    """Returns the columns of the question, the steps and the answer, and refuses one that would be lost."""
    names = options.without_ignored(all_names)
    steps = find_column(names, _STEPS_COLUMN)
    if steps is None:
        raise NotWorkedExamples(f"{place}: there is no column 'steps'. It has {quote_names(names)}. {_WHAT_STEPS_ARE}")
    question = find_only_column(names, [options.input] if options.input else QUESTION_COLUMNS, "input", place)
    answer = find_only_column(names, [options.label] if options.label else ANSWER_COLUMNS, "label", place)
    chosen = [question, steps, answer]
    unused = example_columns_among([name for name in names if name not in chosen])
    if unused and options.is_strict:
        raise ValueError(
            f"{place}: a worked example has no place for {quote_names(unused)}. Join what belongs in the question into "
            f"one column. To leave it out, pass {format_option('ignore_columns', unused)}."
        )
    return chosen


def _examples_in(file: Path, choose: Any, encoding: str | None) -> Iterator[WorkedExample]:
    """Yields the examples of one file. It skips an empty row, and raises for one that is only half filled in."""
    for place, cells in table_rows(file, choose, encoding):
        question_cell, steps_cell, answer_cell = map(as_written, cells.values())
        pieces = _pieces(question_cell, place)
        steps = [_text(step, _STEPS_COLUMN, place) or None for step in _list(steps_cell, place)]
        answer = _text(answer_cell, "answer", place)
        if not (pieces or answer or any(steps)):
            continue
        if not pieces or not answer:
            raise ValueError(f"{place}: the {'answer' if pieces else 'question'} is missing. Fix or remove the row.")
        # The last piece asks the question, and need not have a step.
        if len(steps) not in (len(pieces), len(pieces) - 1):
            raise ValueError(_mismatch(place, pieces, len(steps)))
        yield WorkedExample(pieces, [*steps, None][: len(pieces)], answer)


def _pieces(cell: Any, place: str) -> list[str]:
    """Reads a question, which is a text or a list of pieces. In CSV, that list is printed."""
    items = _parse_list(cell) if isinstance(cell, str) else cell
    if not isinstance(items, list) or not all(isinstance(item, str) for item in items):
        return split_sentences(cell_as_text_or_number(cell, "question", place))
    if not all(item.strip() for item in items):
        raise ValueError(f"{place}: a piece of the question is empty. Remove it, together with its step.")
    pieces = [replace_lone_surrogates(item).replace("\r\n", "\n") for item in items]
    return WorkedExample.of(pieces, [], "").pieces if pieces else []


def _list(cell: Any, place: str) -> list[Any]:
    """Reads the steps of a row, which are a list or a printed one."""
    items = _parse_list(cell) if isinstance(cell, str) else None
    try:
        return cell_as_list(cell, _STEPS_COLUMN, place) if items is None else items
    except ValueError as error:
        found = repr(str(cell)[:_MAX_QUOTED_CHARACTERS])
        raise NotWorkedExamples(
            f"""{place}: 'steps' is no list, but {found}. Write it as ["a", null, "b"]."""
        ) from error


def _parse_list(text: str) -> list[Any] | None:
    """Parses a list as JSON, Python or NumPy prints it, and returns None for any other text."""
    text = text.strip()
    if not (text.startswith("[") and text.endswith("]")):
        return None
    if _NUMPY_LIST.fullmatch(text):  # Python would join texts that have no comma between them.
        return [parse_printed_value(item) for item in re.findall(_NUMPY_ITEM, text)]
    items = parse_printed_value(text)
    return as_written(items) if isinstance(items, list) else None


def _text(cell: Any, column: str, place: str) -> str:
    """Reads a step or an answer, without white space at its ends."""
    return cell_as_text_or_number(cell, column, place).strip()


def _mismatch(place: str, pieces: list[str], num_steps: int) -> str:
    """Says that a row's steps do not match its sentences, and shows where its question was cut."""
    shortest = min(pieces, key=len).strip()[:_MAX_QUOTED_CHARACTERS]
    return (
        f"{place}: the question has {len(pieces)} sentence(s), and there are {num_steps} step(s). Give one step for "
        "each sentence, with null where nothing new is known; the last sentence may have none. If the question was "
        f"cut in the wrong places (its shortest sentence is {shortest!r}), give it as a list of pieces, such as "
        '["Dr. Lee has 2.", "What has she?"].'
    )
