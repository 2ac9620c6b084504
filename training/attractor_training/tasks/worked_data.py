"""Supplies the worked examples of a run, from a user's files or from a generator, and fits the model's sizes to them.

A worked example is a question with a *step* after each sentence, and an answer. Its *length* is its number of steps. A
recipe holds the settings of a run.
"""

import logging
from abc import ABC, abstractmethod
from bisect import bisect_right
from collections.abc import Iterator, Sequence
from functools import partial
from itertools import pairwise
from random import Random
from typing import Any

from attractor_data.files.cache import hash_values
from attractor_data.files.splits import open_eval_data, open_validation_split
from attractor_data.text.near_copies import near_copy_key
from attractor_data.worked.examples import WorkedExample
from attractor_data.worked.generators import STORY_GENERATORS, generate_examples
from attractor_data.worked.reading import read_worked_examples
from attractor_eval.processes import on_main_process
from attractor_eval.steps import read_examples_to_answer
from modeling_attractor.configuration_attractor_graft import StepsConfig

from ..recipes.schema import WorkedRecipe
from .data_sources import data_config_for, given_validation_name
from .worked_rows import RowWriter, WorkedRow

logger = logging.getLogger(__name__)

# A generator's examples have up to this many steps, unless the recipe has a `max_length`.
GENERATED_LENGTH = 24
# The cache has room for a whole step at every token, so its memory grows with the longest step.
MAX_STEP_TOKENS = 64

# At most one in this many of a file's examples is held out.
_HELD_OUT_ONE_IN = 8
# A batch is drawn from this share of a file's examples, which lie next to each other in length.
_NEIGHBOURS_SHARE = 1 / 16
# The curriculum uses only whole examples once this share of a file is short enough. Below that, it also cuts long ones.
_ENOUGH_SHORT_SHARE = 0.1
# The window and the vocabulary are fitted to about this many examples.
_SAMPLE_SIZE = 1000
# If the steps and the answers have no more different tokens than this, the model may write any of them at any time.
_CLOSED_VOCABULARY_SIZE = 512
_MAX_WINDOW = 256
_MAX_QUOTED_CHARACTERS = 60


class WorkedData(ABC):
    """Holds a run's examples.

    Attributes:
        longest: The length at which the curriculum ends.
        sample: Some of the training examples, of all lengths.
        known_examples: All training examples that exist before training.
        validation: The examples to validate on. Those from a file of plain questions have no steps.
        validation_name: What those are, for the model card. It is None for a held-out part of the data.
        fingerprint: A short text that identifies the data.
    """

    longest: int
    sample: Sequence[WorkedExample]
    known_examples: Sequence[WorkedExample]
    validation: Sequence[WorkedExample]
    validation_name: str | None = None
    fingerprint: str

    @abstractmethod
    def draw(self, rng: Random, max_length: int) -> Iterator[WorkedExample]:
        """Yields without end the examples for one batch, which are about equally long, with `max_length` at most."""


def open_worked_data(recipe: WorkedRecipe) -> WorkedData:
    """Opens the data of a run.

    Args:
        recipe: The settings of the run. Every process must call this.

    Returns:
        The data.

    Raises:
        ValueError: A file is faulty, has no steps, or has too few examples.
    """
    data = _GeneratedData(recipe) if recipe.data in STORY_GENERATORS else _FileData(recipe)
    if recipe.eval_data:
        data.fingerprint += f"-{hash_values(data.validation)}"
    return data


class _GeneratedData(WorkedData):
    """Draws new examples for every batch."""

    def __init__(self, recipe: WorkedRecipe) -> None:
        task = str(recipe.data)
        self._generator = STORY_GENERATORS[task]
        self.fingerprint = task
        self.longest = recipe.max_length or GENERATED_LENGTH
        rng = Random(f"sample {task}")
        self.sample = [self._generator(rng, rng.randint(1, self.longest)) for _ in range(_SAMPLE_SIZE // 4)]
        self.known_examples = self.sample
        if recipe.eval_data:
            self.validation = _read_eval_data(recipe)
            self.validation_name = given_validation_name(recipe)
            return
        self.validation = []
        for length in recipe.eval_lengths or [self.longest]:
            self.validation += generate_examples(task, recipe.eval_sequences, length, "validation")
        self.validation_name = "generated stories"

    def draw(self, rng: Random, max_length: int) -> Iterator[WorkedExample]:
        """Yields examples of one random length."""
        length = rng.randint(min(2, max_length), max_length)
        while True:
            yield self._generator(rng, length)


class _FileData(WorkedData):
    """Holds a user's examples in memory, in the order of their lengths."""

    def __init__(self, recipe: WorkedRecipe) -> None:
        source = str(recipe.data)
        examples = _read(recipe, source, recipe.data_split)
        self.fingerprint = hash_values(examples)
        validation = (
            _read_eval_data(recipe) if recipe.eval_data else open_validation_split(partial(_read, recipe, source))
        )
        if validation is None:
            # The same examples are held out with every seed.
            count = min(recipe.eval_sequences, len(examples) // _HELD_OUT_ONE_IN)
            validation = Random("held out").sample(examples, count)
        else:
            self.validation_name = given_validation_name(recipe)
        self.validation = validation[: recipe.eval_sequences]

        held_out_keys = {near_copy_key(example.question) for example in self.validation}
        examples = [example for example in examples if near_copy_key(example.question) not in held_out_keys]
        if not self.validation or not any(example.num_steps for example in examples):
            raise ValueError(
                f"{source} has too few different examples to train on some and validate on others. Give at least "
                f"{_HELD_OUT_ONE_IN}. A task usually needs a few thousand."
            )
        self.known_examples = sorted(examples, key=lambda example: (example.num_steps, len(example.question)))
        self._lengths = [example.num_steps for example in self.known_examples]
        self.longest = min(self._lengths[-1], recipe.max_length or self._lengths[-1])
        self.sample = self.known_examples[:: max(1, len(examples) // _SAMPLE_SIZE)]
        logger.info(
            "%s examples to train on, with up to %d steps. Validation has %d, and copies of those are left out.",
            f"{len(examples):,}",
            self.longest,
            len(self.validation),
        )

    def draw(self, rng: Random, max_length: int) -> Iterator[WorkedExample]:
        """Yields the neighbours of a random example. If too few are short enough, it cuts longer ones off."""
        num_examples = len(self.known_examples)
        num_short = bisect_right(self._lengths, max_length)
        has_enough_short = rng.random() * _ENOUGH_SHORT_SHARE * num_examples < num_short
        end = num_short if has_enough_short else num_examples
        middle = rng.randrange(end)
        reach = max(1, round(_NEIGHBOURS_SHARE * num_examples / 2))
        while True:
            index = rng.randrange(max(0, middle - reach), min(end, middle + reach))
            yield self.known_examples[index].first_steps(max_length)


def _reading_options(recipe: WorkedRecipe, source: str, split: str | None) -> dict[str, Any]:
    """Returns the keyword arguments with which one split of a source is read."""
    return {
        "input_column": recipe.input_column,
        "label_column": recipe.label_column,
        "config": data_config_for(recipe, source),
        "split": split,
        "encoding": recipe.encoding,
        "once": on_main_process,
        "ignore_columns": recipe.ignore_columns,
    }


def _read(recipe: WorkedRecipe, source: str, split: str | None) -> list[WorkedExample]:
    """Reads the worked examples in one split of a source."""
    return read_worked_examples(source, **_reading_options(recipe, source, split))


def _read_eval_data(recipe: WorkedRecipe) -> list[WorkedExample]:
    """Reads the recipe's `eval_data`. Validation needs only questions and answers, so it may have no steps."""
    source = str(recipe.eval_data)
    examples = open_eval_data(lambda split: read_examples_to_answer(source, **_reading_options(recipe, source, split)))
    return examples[: recipe.eval_sequences]


def fit_config_to_data(config: StepsConfig, data: WorkedData, writer: RowWriter, chosen: dict[str, Any]) -> None:
    """Sets the sizes of a steps model that follow from its data. No weight depends on them, and none is lowered.

    Args:
        config: The configuration, which is changed in place.
        data: The run's examples.
        writer: What tokenizes them.
        chosen: The fields of the configuration that the recipe sets. Those stay as they are.

    Raises:
        ValueError: A step is too long.
    """
    step_texts = {step for example in data.known_examples for step in example.steps if step is not None}
    # A step begins with a space, except at the start of a line.
    step_tokens = {text: writer.tokens_of(text) for step in sorted(step_texts) for text in (step, f" {step}")}
    longest_step = max(step_tokens, key=lambda text: len(step_tokens[text]))
    num_slots = len(step_tokens[longest_step])
    if num_slots > MAX_STEP_TOKENS:
        raise ValueError(
            f"The step {longest_step.strip()[:_MAX_QUOTED_CHARACTERS]!r} has {num_slots} tokens, and the limit is "
            f"{MAX_STEP_TOKENS}. A step need only say what has changed, because the model recalls all earlier steps."
        )
    is_new = config.step_vocabulary is None
    config.step_slots = num_slots if is_new else max(num_slots, config.step_slots)

    answers = {example.answer for example in data.known_examples}
    written = {token for text, tokens in step_tokens.items() if text[0] == " " for token in tokens}
    written.update(token for answer in answers for token in writer.tokens_of(f" {answer}"))
    if len(written) > _CLOSED_VOCABULARY_SIZE:
        written = set()  # The names or the numbers are open-ended, and the model learns to copy them.
    writer.vocabulary = written
    rows = [writer.plain(example) for example in data.sample]
    config.step_vocabulary = sorted({*written, *_uncopied_tokens(rows), *(config.step_vocabulary or ())})

    if "step_window" not in chosen:
        # Where a step is written, the window holds its own sentence, and the step before that.
        longest_gap = max(
            later - earlier for row in rows for earlier, later in pairwise([0, *row.steps, len(row.token_ids)])
        )
        config.step_window = max(config.step_window, min(longest_gap + 2 * num_slots, _MAX_WINDOW))
    if "solver_max_iter" not in chosen:
        # Each iteration settles at least one more token of a step, so this many always reach the fixed point.
        config.solver_max_iter = (config.block_size() or config.max_position_embeddings) * config.step_slots + 1


def _uncopied_tokens(rows: Sequence[WorkedRow]) -> set[int]:
    """Returns the tokens that the steps and the answers of these rows have before their text does."""
    uncopied: set[int] = set()
    for row in rows:
        seen = set()
        for position, token in enumerate(row.token_ids):
            seen.add(token)
            written = [*row.steps.get(position, ()), row.answers.get(position, token)]
            uncopied.update(token for token in written if token not in seen)
    return uncopied
