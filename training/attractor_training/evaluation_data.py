"""Gives the puzzles and the labelled sequences on which a trained model is scored.

They are read from a file, or made by the generators that training uses, from seeds that training never takes. The
results suit `attractor_eval.attempt` and `attractor_eval.sequence_report`.

A labelled sequence is a prompt with the labels that the model should predict for it. Two kinds can be generated: `cups`
follows a ball through swaps of cups, and `sums` follows a series of additions. Their length counts the swaps or the
additions.
"""

from collections.abc import Sequence
from itertools import islice

from transformers import PreTrainedConfig, PreTrainedTokenizerFast

from attractor_data.puzzles.record import Puzzle
from attractor_data.puzzles.sources import has_splits, open_records
from attractor_data.sequences.generators import GENERATORS
from attractor_data.sequences.reading import read_sequences
from attractor_eval.sequences import LabelledSequence, check_fits, group_by_length

from .recipes.schema import GridRecipe
from .tasks.puzzle_data import GENERATED, TEST_SEED, generate_puzzles
from .tasks.sequence_encoding import SequenceEncoder

_GENERATED_PUZZLES = 1000
_GENERATED_LENGTHS = (24, 48, 192, 1000)
_SEQUENCES_PER_LENGTH = 200


def puzzles_to_score(
    source: str,
    puzzle: str,
    *,
    limit: int | None = None,
    seed: int = 0,
    data_split: str | None = None,
    encoding: str | None = None,
    maze_side: int | None = None,
    maze_min_path: int | None = None,
) -> list[Puzzle]:
    """Reads or generates test puzzles.

    Args:
        source: A file, a folder, a Hub data set, or `"generated"`.
        puzzle: `"sudoku"` or `"maze"`.
        limit: How many puzzles to take. The default is all of a file, or 1,000 generated ones.
        seed: Chooses among the sets of generated puzzles.
        data_split: The split of a folder or a Hub data set. The default is `"test"`.
        encoding: The encoding of text files. The default is UTF-8.
        maze_side: The cells on a side of a generated maze. The default is that of training.
        maze_min_path: The fewest cells on a generated maze's path. The default is that of training.

    Returns:
        The puzzles, each with its answer if the source has one.

    Raises:
        ValueError: An argument does not apply to this source, or the source holds a malformed puzzle.
    """
    generates_mazes = source == GENERATED and puzzle == "maze"
    if (maze_side or maze_min_path) and not generates_mazes:
        raise ValueError("--maze_side and --maze_min_path only shape generated mazes. Leave them out.")
    if data_split and not has_splits(source):
        raise ValueError(f"--data_split is for a folder or a Hub data set, and {source} is neither. Leave it out.")
    if source != GENERATED:
        records = open_records(source, puzzle, data_split or "test", encoding)
        return [record.parsed(puzzle) for record in islice(records, limit)]

    if encoding:
        raise ValueError("Generated puzzles have no encoding. Leave out --encoding.")
    count = limit or _GENERATED_PUZZLES
    side = maze_side or GridRecipe.maze_side
    min_path = maze_min_path or GridRecipe.maze_min_path
    return generate_puzzles(puzzle, count, TEST_SEED + seed, side, min_path)


def sequences_to_score(
    source: str,
    tokenizer: PreTrainedTokenizerFast,
    config: PreTrainedConfig,
    *,
    lengths: Sequence[int] | None = None,
    limit: int | None = None,
    seed: int | None = None,
    input_column: str | None = None,
    label_column: str | None = None,
    data_config: str | None = None,
    data_split: str | None = None,
    encoding: str | None = None,
    ignore_columns: str | None = None,
) -> dict[int, list[LabelledSequence]]:
    """Reads or generates labelled test sequences, and groups them by their length.

    Args:
        source: `"cups"`, `"sums"`, a table, or a Hub data set.
        tokenizer: The model's tokenizer.
        config: The model's configuration, whose context a generated sequence has to fit.
        lengths: The lengths to generate, or the upper bounds of the groups of a table's rows.
        limit: How many rows of a table to take, or how many sequences to generate of each length.
        seed: Chooses among the sets of generated sequences. The default is 0.
        input_column: The table's column of prompts, if its name is unusual.
        label_column: The table's column of labels, if its name is unusual.
        data_config: The configuration of a Hub data set.
        data_split: The split of a folder or a Hub data set.
        encoding: The encoding of text files. The default is UTF-8.
        ignore_columns: The table's columns to leave out, with commas between them.

    Returns:
        The encoded sequences of each length, from the shortest to the longest.

    Raises:
        ValueError: An argument does not apply to this source, or a length exceeds the model's context.
    """
    encoder = SequenceEncoder(tokenizer)
    if source not in GENERATORS:
        _refuse_if_given(source, seed=seed)
        rows = read_sequences(
            source, input_column, label_column, data_config, data_split, encoding, ignore_columns=ignore_columns
        )
        return group_by_length([encoder.encode(row) for row in rows[:limit]], lengths)

    _refuse_if_given(
        source,
        input_column=input_column,
        label_column=label_column,
        data_config=data_config,
        data_split=data_split,
        encoding=encoding,
        ignore_columns=ignore_columns,
    )
    lengths = sorted(lengths or _GENERATED_LENGTHS)
    # A generated sequence has `opening` words before its first step.
    check_fits(lengths[-1] + GENERATORS[source].opening, config)
    count = limit or _SEQUENCES_PER_LENGTH
    return {length: encoder.generated(source, length, count, f"test {seed or 0}") for length in lengths}


def _refuse_if_given(source: str, **arguments: object) -> None:
    """Raises for the first of these arguments that is not None, since none of them applies to `source`."""
    for name, value in arguments.items():
        if value is not None:
            raise ValueError(f"--{name} does not apply to {source}. Leave it out.")
