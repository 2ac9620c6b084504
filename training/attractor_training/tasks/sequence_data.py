"""Supplies the labelled sequences of a run, from a built-in generator or from the user's files.

A labelled sequence is a list of tokens, some of which have a label for the model to predict there. A row is such a
sequence as it was read from a file, before it is tokenized. Batches are drawn at a given length, because a curriculum
lengthens the sequences during training. A recipe holds the settings of a run.
"""

import hashlib
import json
import logging
from bisect import bisect_right
from dataclasses import replace
from functools import partial
from random import Random
from typing import Protocol

from transformers import PreTrainedTokenizerFast

from attractor_data.files.splits import open_eval_data, open_validation_split
from attractor_data.sequences.generators import GENERATORS, generate
from attractor_data.sequences.reading import Row, read_sequences
from attractor_data.text.near_copies import near_copy_key
from attractor_data.text.shuffling import seeded_permutation
from attractor_eval.processes import on_main_process
from attractor_eval.sequences import LabelledSequence, group_by_length
from modeling_attractor.losses import IGNORE_INDEX

from ..recipes.schema import SequenceRecipe
from .data_sources import DEFAULT_RULES, DataRules, data_config_for
from .sequence_encoding import SequenceEncoder, generator_tokenizer, rows_tokenizer

logger = logging.getLogger(__name__)

# Validation takes at most this share of the sequences when it is held out, so that small data keeps most for training.
_MAX_HELD_OUT_SHARE = 1 / 8
# The generated prompt that the model card shows has this many steps.
_EXAMPLE_PROMPT_LENGTH = 3


class SequenceData(Protocol):
    """This protocol describes the data of a sequence task.

    A length counts the tokens of a file's row, or the steps of a generated sequence, such as its swaps of cups.

    Attributes:
        tokenizer: The tokenizer that the sequences are encoded with.
        fingerprint: A short text that tells this data from other data.
        shortest: The least length that a batch can be drawn at.
        longest: The greatest length that is trained on.
        answers: The ids of the tokens that are ever a label.
        validation: The validation sequences, grouped by length.
        is_validation_given: Whether those are `eval_data` or a validation split, and not held out or generated.
        example: A short prompt for the model card. It is None for the user's data, which must not be published.
    """

    tokenizer: PreTrainedTokenizerFast
    fingerprint: str
    shortest: int
    longest: int
    answers: list[int]
    validation: dict[int, list[LabelledSequence]]
    is_validation_given: bool
    example: str | None

    def draw(self, length: int, step: int) -> list[LabelledSequence]:
        """Returns the sequences of `step` for all processes, about `batch_tokens` in all, none over `length`."""


def open_sequences(
    recipe: SequenceRecipe, tokenizer: PreTrainedTokenizerFast | None, rules: DataRules = DEFAULT_RULES
) -> SequenceData:
    """Opens the data that a recipe names.

    Args:
        recipe: The settings of the run.
        tokenizer: The run's tokenizer. If this is None, one is made from the data.
        rules: How the user's files are read.

    Returns:
        The data, with its tokenizer.

    Raises:
        ValueError: The data has a word that the tokenizer lacks, or leaves nothing to train on.
    """
    if not rules.refuses_lost_parts:
        recipe = replace(recipe, ignore_columns="*")
    if recipe.data in GENERATORS:
        return _GeneratedData(recipe, tokenizer)
    return _FileData(recipe, tokenizer, rules)


class _GeneratedData:
    """The `SequenceData` of a built-in generator. Every batch is new, and all its sequences have one length."""

    def __init__(self, recipe: SequenceRecipe, tokenizer: PreTrainedTokenizerFast | None) -> None:
        assert recipe.data is not None and recipe.max_length is not None
        self._recipe = recipe
        self._name = recipe.data
        self.tokenizer = tokenizer or generator_tokenizer(self._name)
        self._encoder = SequenceEncoder(self.tokenizer)
        self.shortest = 1
        self.longest = recipe.max_length
        (example,) = generate(self._name, _EXAMPLE_PROMPT_LENGTH, 1, "example")
        self.example: str | None = " ".join(example.words)
        self.answers = [self._encoder.token_id(answer, self._name) for answer in GENERATORS[self._name].answers]

        given_validation = [self._encoder.encode(row) for row in _read_given_validation(recipe, may_use_split=False)]
        self.is_validation_given = bool(given_validation)
        if given_validation:
            self.fingerprint = f"{self._name}-{_fingerprint(given_validation)}"
            self.validation = group_by_length(given_validation, recipe.eval_lengths)
        else:
            self.fingerprint = self._name
            self.validation = {
                length: self._encoder.generated(self._name, length, recipe.eval_sequences, "validation")
                for length in sorted(recipe.eval_lengths or [self.longest])
            }

    def draw(self, length: int, step: int) -> list[LabelledSequence]:
        """Generates the sequences of a step, from the run's seed and the step's number."""
        # `opening` is the number of words that come before a sequence's first step.
        row_tokens = length + GENERATORS[self._name].opening
        count = max(1, self._recipe.batch_tokens // row_tokens)
        return self._encoder.generated(self._name, length, count, f"training {self._recipe.seed} {step}")


class _FileData:
    """The `SequenceData` of the user's files, all of which are held in memory.

    A batch at some length is a random sample of the sequences that have a label within that length. A sequence with
    labels inside it can therefore be trained on early, truncated.
    """

    def __init__(self, recipe: SequenceRecipe, tokenizer: PreTrainedTokenizerFast | None, rules: DataRules) -> None:
        assert recipe.data is not None
        self._recipe = recipe
        self.example: str | None = None
        rows = _read_rows(recipe, recipe.data, recipe.data_split)
        validation_rows = _read_given_validation(recipe, rules.uses_validation_split)
        # A row's `place` says where it was read, so a shared one means that both splits have the same file.
        shares_rows = not {row.place for row in validation_rows}.isdisjoint(row.place for row in rows)
        if shares_rows and not recipe.eval_data:
            validation_rows = []  # The run trains on the validation split itself.
        self.is_validation_given = bool(validation_rows)

        self.tokenizer = tokenizer or rows_tokenizer(rows + validation_rows, recipe.token_unit)
        encoder = SequenceEncoder(self.tokenizer)
        sequences = [encoder.encode(row) for row in rows]
        given_validation = [encoder.encode(row) for row in validation_rows]
        self.fingerprint = _fingerprint(sequences + given_validation)
        labels = {label for sequence in sequences for label in sequence.labels}
        self.answers = sorted(labels - {IGNORE_INDEX})

        validation = given_validation or _hold_out(recipe, sequences)
        self.validation = group_by_length(validation, recipe.eval_lengths)
        training = sequences
        if rules.holds_out_near_copies:
            training = _without_near_copies(rows, sequences, validation_rows, validation)
        # In this order, the sequences that can be drawn at a given length are always the start of the list.
        self._training = sorted(_without_copies(training, validation), key=_length_to_first_label)
        if not self._training:
            raise ValueError(f"All of {recipe.data} is also in the validation data. Keep the two apart.")
        self._least_lengths = [_length_to_first_label(sequence) for sequence in self._training]

        self.shortest = self._least_lengths[0]
        longest_in_data = max(sequence.length for sequence in self._training)
        self.longest = min(longest_in_data, recipe.max_length or longest_in_data)
        self._check_max_length()

    def _check_max_length(self) -> None:
        """Raises if `max_length` leaves no sequence to train on, and warns if it leaves some out."""
        if self.shortest > self.longest:
            raise ValueError(f"No sequence has a label within max_length. Raise it to {self.shortest} or more.")
        unused = len(self._training) - self._count_usable_at(self.longest)
        if unused:
            logger.warning("%d sequences have no label within max_length, and are not trained on.", unused)

    def _count_usable_at(self, length: int) -> int:
        """Counts the training sequences that have a label within `length`."""
        return bisect_right(self._least_lengths, length)

    def draw(self, length: int, step: int) -> list[LabelledSequence]:
        """Samples the sequences of a step. One comes twice only if there are too few to fill the batch."""
        rng = Random(f"{self._recipe.seed} {step}")
        candidates = range(self._count_usable_at(length))
        count = max(1, self._recipe.batch_tokens // length)
        indices = rng.sample(candidates, count) if count <= len(candidates) else rng.choices(candidates, k=count)
        return [_truncated(self._training[index], length) for index in indices]


def _read_rows(recipe: SequenceRecipe, source: str, split: str | None) -> list[Row]:
    """Reads one split of the training or the validation data, with the recipe's columns and encoding."""
    config = data_config_for(recipe, source)
    return read_sequences(
        source,
        recipe.input_column,
        recipe.label_column,
        config,
        split,
        recipe.encoding,
        on_main_process,
        recipe.ignore_columns,
    )


def _read_given_validation(recipe: SequenceRecipe, may_use_split: bool) -> list[Row]:
    """Reads up to `eval_sequences` rows of `eval_data`, or of the data's validation split. There may be neither.

    The list is empty then. The rows are a random sample that is the same in every run.
    """
    rows = None
    if recipe.eval_data:
        source = recipe.eval_data
        # The reader's default split also takes a file or a folder that has no splits.
        rows = open_eval_data(lambda split: _read_rows(recipe, source, None if split == "train" else split))
    elif may_use_split:
        rows = open_validation_split(partial(_read_rows, recipe, str(recipe.data)))
    if not rows:
        return []
    return [rows[index] for index in seeded_permutation(len(rows), 0)[: recipe.eval_sequences]]


def _hold_out(recipe: SequenceRecipe, sequences: list[LabelledSequence]) -> list[LabelledSequence]:
    """Chooses distinct sequences to validate on. They are the same ones whatever the run's seed."""
    by_input = {tuple(sequence.tokens): sequence for sequence in sequences}
    distinct = list(by_input.values())
    if len(distinct) < 2:
        raise ValueError(f"{recipe.data} has one sequence, and one is held out for validation. Add more.")
    count = min(recipe.eval_sequences, max(1, int(_MAX_HELD_OUT_SHARE * len(distinct))))
    return [distinct[index] for index in seeded_permutation(len(distinct), 0)[:count]]


def _without_copies(sequences: list[LabelledSequence], validation: list[LabelledSequence]) -> list[LabelledSequence]:
    """Drops every sequence that has the same input as a validation sequence."""
    validation_inputs = {tuple(sequence.tokens) for sequence in validation}
    return [sequence for sequence in sequences if tuple(sequence.tokens) not in validation_inputs]


def _without_near_copies(
    rows: list[Row], sequences: list[LabelledSequence], given_rows: list[Row], validation: list[LabelledSequence]
) -> list[LabelledSequence]:
    """Drops the sequences whose rows differ from a validation row only in spacing, letter case or punctuation.

    The validation rows are `given_rows`. If there are none, they are those of `rows` that `validation` was taken from.
    """
    validation_inputs = {tuple(sequence.tokens) for sequence in validation}
    pairs = list(zip(rows, sequences, strict=True))
    validation_rows = given_rows or [row for row, sequence in pairs if tuple(sequence.tokens) in validation_inputs]
    validation_keys = set(map(_near_copy_key_of_row, validation_rows))
    return [sequence for row, sequence in pairs if _near_copy_key_of_row(row) not in validation_keys]


def _near_copy_key_of_row(row: Row) -> tuple[str | None, ...]:
    """Returns a key that rows share if they have equal labels, and texts equal but for spacing, case or punctuation."""
    text = row.prompt if isinstance(row.prompt, str) else " ".join(row.prompt)
    return (near_copy_key(text), *row.labels)


def _length_to_first_label(sequence: LabelledSequence) -> int:
    """Returns the least length to which a sequence can be truncated and still have a label."""
    return 1 + next(index for index, label in enumerate(sequence.labels) if label != IGNORE_INDEX)


def _truncated(sequence: LabelledSequence, length: int) -> LabelledSequence:
    """Returns at most the first `length` tokens of a sequence, with their labels."""
    return LabelledSequence(sequence.tokens[:length], sequence.labels[:length], min(length, sequence.length))


def _fingerprint(sequences: list[LabelledSequence]) -> str:
    """Hashes the tokens and labels of the sequences, so that a resumed run notices if its data has changed."""
    return hashlib.sha256(json.dumps(sequences).encode()).hexdigest()[:32]
