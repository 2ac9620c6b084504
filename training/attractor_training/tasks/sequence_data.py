"""Where a labelled task's sequences come from: a generator, or users' files."""

import hashlib
import json
import logging
from bisect import bisect_right
from functools import partial
from random import Random
from typing import Protocol

from transformers import PreTrainedTokenizerFast

from attractor_data.files.names import without_revision
from attractor_data.files.splits import open_eval_data, open_validation_split
from attractor_data.sequences.generators import GENERATORS, generate
from attractor_data.sequences.reading import Row, read_sequences
from attractor_data.text.split import shuffled
from attractor_eval.processes import on_main_process
from attractor_eval.sequences import Labelled, by_length
from modeling_attractor.losses import IGNORE_INDEX

from ..migration.runs import READER_VERSION
from ..recipes.schema import SequenceRecipe
from .sequence_encoding import SequenceEncoder, generator_tokenizer, rows_tokenizer

logger = logging.getLogger(__name__)

_MAX_VALIDATION_SHARE = 1 / 8


class SequenceData(Protocol):
    tokenizer: PreTrainedTokenizerFast
    fingerprint: str
    shortest: int  # the lengths that training can have
    longest: int
    answers: list[int]  # the tokens that are ever a label
    validation: dict[int, list[Labelled]]  # by length
    is_validation_given: bool  # Whether it is `eval_data` or a validation split, and not held out or generated.
    example: str | None  # A short prompt for the model card. The user's own words have no place there.

    def draw(self, length: int, step: int) -> list[Labelled]:
        """The whole batch of a step, with no sequence longer than `length`."""


def _read_rows(recipe: SequenceRecipe, reader_version: int, source: str, split: str | None) -> list[Row]:
    is_same_data_set = without_revision(source)[0] == without_revision(str(recipe.data))[0]
    config = recipe.data_config if is_same_data_set else None
    columns = (recipe.input_column, recipe.label_column)
    return read_sequences(source, *columns, config, split, recipe.encoding, on_main_process)


def _given_validation_rows(recipe: SequenceRecipe, reader_version: int) -> list[Row]:
    """Reads up to `eval_sequences` rows of `eval_data`, or of the data's validation split. There may be neither."""
    read = partial(_read_rows, recipe, reader_version)
    rows = None
    if recipe.eval_data:
        source = recipe.eval_data
        rows = open_eval_data(lambda split: read(source, None if split == "train" else split))
    elif reader_version >= 4 and recipe.data not in GENERATORS:  # Earlier readers always held rows out.
        rows = open_validation_split(partial(read, str(recipe.data)))
    if not rows:
        return []
    return [rows[index] for index in shuffled(len(rows), 0)[: recipe.eval_sequences]]


def _fingerprint(sequences: list[Labelled]) -> str:
    return hashlib.sha256(json.dumps(sequences).encode()).hexdigest()[:32]


class GeneratedData:
    """Every batch is new, and all its sequences are of one length."""

    def __init__(self, recipe: SequenceRecipe, tokenizer: PreTrainedTokenizerFast | None) -> None:
        assert recipe.data is not None and recipe.max_length is not None
        self._recipe, self._name = recipe, recipe.data
        self.tokenizer = tokenizer or generator_tokenizer(self._name)
        self._encoder = SequenceEncoder(self.tokenizer)
        self.fingerprint, self.shortest, self.longest = self._name, 1, recipe.max_length
        self.example: str | None = " ".join(generate(self._name, 3, 1, "example")[0].words)
        answers = GENERATORS[self._name].answers
        self.answers = self._encoder.encode(Row(self._name, answers, list(answers))).labels[-len(answers) :]
        given = list(map(self._encoder.encode, _given_validation_rows(recipe, READER_VERSION)))
        self.is_validation_given = bool(given)
        if given:
            self.fingerprint += f"-{_fingerprint(given)}"
            self.validation = by_length(given, recipe.eval_lengths)
        else:
            self.validation = {
                length: self._encoder.generated(self._name, length, recipe.eval_sequences, "validation")
                for length in sorted(recipe.eval_lengths or [self.longest])
            }

    def draw(self, length: int, step: int) -> list[Labelled]:
        rows = max(1, self._recipe.batch_tokens // (length + GENERATORS[self._name].opening))
        return self._encoder.generated(self._name, length, rows, f"training {self._recipe.seed} {step}")


class FileData:
    """A batch is a sample of the sequences that are short enough. With labels inside them, longer ones are cut."""

    def __init__(self, recipe: SequenceRecipe, tokenizer: PreTrainedTokenizerFast | None, reader_version: int) -> None:
        assert recipe.data is not None
        self._recipe = recipe
        rows = _read_rows(recipe, reader_version, recipe.data, recipe.data_split)
        given_rows = _given_validation_rows(recipe, reader_version)
        if not recipe.eval_data and {row.place for row in given_rows} & {row.place for row in rows}:
            given_rows = []  # The run trains on the validation split itself.
        self.is_validation_given = bool(given_rows)
        self.tokenizer = tokenizer or rows_tokenizer(rows + given_rows, recipe.token_unit)
        encoder = SequenceEncoder(self.tokenizer)
        sequences = list(map(encoder.encode, rows))
        given = list(map(encoder.encode, given_rows))
        self.fingerprint = _fingerprint(sequences + given)
        self.answers = sorted({label for one in sequences for label in one.labels} - {IGNORE_INDEX})

        validation = given or _held_out(recipe, sequences)
        self.validation = by_length(validation, recipe.eval_lengths)

        # They are told by their inputs, so that copies of them stay out of training too.
        held_out = {tuple(one.tokens) for one in validation}
        self._training = sorted((one for one in sequences if tuple(one.tokens) not in held_out), key=_shortest_cut)
        if not self._training:
            raise ValueError(f"All of {recipe.data} is also in the validation data. Keep the two apart.")
        self._cuts = list(map(_shortest_cut, self._training))
        self.example: str | None = None
        self.shortest, longest = self._cuts[0], max(one.length for one in self._training)
        self.longest = min(longest, recipe.max_length or longest)
        if self.shortest > self.longest:
            raise ValueError(f"No sequence has a label within max_length. Raise it to {self.shortest} or more.")
        if unused := len(self._cuts) - bisect_right(self._cuts, self.longest):
            logger.warning("%d sequences have no label within max_length, and are not trained on.", unused)

    def draw(self, length: int, step: int) -> list[Labelled]:
        rng, eligible = Random(f"{self._recipe.seed} {step}"), bisect_right(self._cuts, length)
        count = max(1, self._recipe.batch_tokens // length)
        indices = rng.sample(range(eligible), count) if count <= eligible else rng.choices(range(eligible), k=count)
        drawn = (self._training[index] for index in indices)
        return [Labelled(one.tokens[:length], one.labels[:length], min(length, one.length)) for one in drawn]


def _held_out(recipe: SequenceRecipe, sequences: list[Labelled]) -> list[Labelled]:
    distinct = list({tuple(one.tokens): one for one in sequences}.values())
    if len(distinct) < 2:
        raise ValueError(f"{recipe.data} has one sequence, and one is held out for validation. Add more.")
    count = min(recipe.eval_sequences, max(1, int(_MAX_VALIDATION_SHARE * len(distinct))))
    return [distinct[index] for index in shuffled(len(distinct), 0)[:count]]


def _shortest_cut(sequence: Labelled) -> int:
    return 1 + next(index for index, label in enumerate(sequence.labels) if label != IGNORE_INDEX)


def open_sequences(
    recipe: SequenceRecipe, tokenizer: PreTrainedTokenizerFast | None, reader_version: int = READER_VERSION
) -> SequenceData:
    """Without a tokenizer, it makes one."""
    return (
        GeneratedData(recipe, tokenizer) if recipe.data in GENERATORS else FileData(recipe, tokenizer, reader_version)
    )
