"""A feed turns the documents of a text run into batches.

This file has the interface, `Feed`, and the feed for plain text, `PackedFeed`. Conversations have `ExampleFeed`, in
`examples.py`.

A recipe holds the settings of a run. A row is one sequence of a batch, and a micro-batch holds the rows of one forward
pass. A token is scored if the loss is computed on it. A lane is an endless stream of shuffled documents that are packed
end to end. Usually each row of the batch has a lane of its own, whose position a checkpoint stores.
"""

import logging
import math
from abc import ABC, abstractmethod
from typing import Any, NamedTuple

import torch

from attractor_data.text.plain_text import TEXT_DOCUMENT_CHARACTERS
from attractor_data.text.split import Split
from attractor_data.tokenization.encoder import DocumentEncoder
from attractor_data.tokenization.token_counts import count_corpus_tokens
from attractor_eval.processes import on_main_process, process_share
from modeling_attractor.configuration_common import DecoderConfig

from ..loop.task import Batch
from ..recipes.schema import FINE_TUNING_LENGTH, PretrainedRecipe, TextRecipe
from .packing import LanePosition, PackedStream

logger = logging.getLogger(__name__)


class Feed(ABC):
    """A feed makes the batches of a text run.

    `TextTask`, which the training loop calls, hands its `start`, `state`, `next_batch` and `close` on to its feed.

    Attributes:
        length: The number of tokens in the longest row.
        steps: The length of the run, if the recipe gives it in epochs.
        epoch_steps: The number of steps in one epoch, if the data has been counted.
    """

    length: int
    steps: int | None
    epoch_steps: int | None

    @abstractmethod
    def start(self, states: list[Any] | None) -> None:
        """Begins to make batches, from the start or from the `states` that `state` returned in each process."""

    @abstractmethod
    def state(self) -> Any:
        """Returns this process's place in the data, as plain containers."""

    @abstractmethod
    def next_batch(self, device: torch.device) -> Batch:
        """Returns this process's share of the next step, on `device`.

        Each micro-batch has `input_ids` and `shift_labels`, both of shape `(rows, length)`. The batch's totals have
        the `bytes` of the text that is scored.
        """

    @abstractmethod
    def close(self) -> None:
        """Stops the threads that work ahead."""


class PackedFeed(Feed):
    """Packs documents end to end into rows of one length, and scores every token.

    Args:
        recipe: The settings of the run.
        config: The model's configuration, which limits the length of a row.
        split: The documents.
        encoder: Turns a document into tokens.
        processes: The number of processes that share each batch.
        is_new: Whether the run starts from its first step, and so has yet to check that its data fills a batch.
        may_use_one_lane: Whether a run in epochs may fill all rows from one sequence of documents.

    Raises:
        ValueError: `batch_tokens` does not divide into rows, or the data does not fill one batch.
    """

    def __init__(
        self,
        recipe: TextRecipe,
        config: DecoderConfig,
        split: Split,
        encoder: DocumentEncoder,
        processes: int,
        is_new: bool,
        may_use_one_lane: bool,
    ) -> None:
        self._recipe = recipe
        self._split = split
        self._encoder = encoder
        self._rows, self.length = batch_shape(recipe, config, processes)
        self._stream: PackedStream | None = None
        if is_new:
            on_main_process(self._check_data_fills_a_batch)

        # Lanes of unequal length would repeat some text in an epoch, and never reach other text. But only rows that
        # are shuffled can share one lane, or a batch would hold one long stretch of text.
        self._uses_one_lane = may_use_one_lane and bool(recipe.num_train_epochs and recipe.shuffle_tokens)
        self.steps = None
        self.epoch_steps = None
        # A run that ends with its best weights (`keeps_best`) needs the length of an epoch to space its validations.
        if recipe.num_train_epochs or recipe.keeps_best:
            self._count_steps()

    def _check_data_fills_a_batch(self) -> None:
        """Raises if the training documents have no more tokens than one batch."""
        tokens = 0
        for text in self._split.training_sample():
            tokens += len(self._encoder.framed(text))
            if tokens > self._recipe.batch_tokens:
                return
        if tokens:
            advice = "Add text, or lower --batch_tokens and --sequence_length."
        else:
            advice = f"Add text: a plain file makes a document of each {TEXT_DOCUMENT_CHARACTERS:,} characters."
        raise ValueError(
            f"{self._recipe.data} is too small: with {len(self._split.validation)} of its {len(self._split.corpus)} "
            f"document(s) held out, {tokens:,} tokens are left, and one batch needs {self._recipe.batch_tokens:,}. "
            + advice
        )

    def _count_steps(self) -> None:
        """Sets `epoch_steps` and `steps` from the number of training tokens, which is estimated for a large corpus."""
        recipe = self._recipe
        counts = on_main_process(
            lambda: count_corpus_tokens(self._split.corpus, self._encoder, is_counted=self._split.is_training)
        )
        self.epoch_steps = math.ceil(counts.tokens / recipe.batch_tokens)
        if recipe.num_train_epochs:
            self.steps = math.ceil(recipe.num_train_epochs * counts.tokens / recipe.batch_tokens)
        tokens = f"About {counts.tokens:,}" if counts.estimated else f"{counts.tokens:,}"
        logger.info("%s tokens to train on, in %s step(s) an epoch.", tokens, f"{self.epoch_steps:,}")

    def start(self, states: list[Any] | None) -> None:
        """Opens the stream. The lanes of all `states` are pooled, because the number of processes may have changed."""
        positions = {}
        for state in states or []:
            for lane, position in state.items():
                positions[lane] = LanePosition(*position)
        self._stream = PackedStream(
            self._split,
            self._encoder,
            sequence_length=self.length,
            lanes=self._rows,
            own_lanes=process_share(range(self._rows)),
            one_lane=self._uses_one_lane,
            seed=self._recipe.seed,
            shuffle_tokens=self._recipe.shuffle_tokens,
            workers=self._recipe.dataloader_num_workers,
            positions=positions,
        )

    def state(self) -> dict[int, tuple[int, ...]]:
        """Returns the position of each of this process's lanes."""
        assert self._stream is not None
        return {lane: tuple(position) for lane, position in self._stream.positions.items()}

    def next_batch(self, device: torch.device) -> Batch:
        """Returns this process's rows of the next step, cut into micro-batches on `device`."""
        assert self._stream is not None
        tokens, text_bytes = next(self._stream)
        parts = tokens.to(device).split(self._recipe.per_device_train_batch_size)
        micro_batches = [{"input_ids": part[:, :-1], "shift_labels": part[:, 1:]} for part in parts]
        return Batch(micro_batches, items=len(tokens) * self.length, totals={"bytes": text_bytes})

    def close(self) -> None:
        """Stops the stream's threads."""
        if self._stream is not None:
            self._stream.close()


def row_length(recipe: TextRecipe, config: DecoderConfig) -> int:
    """Works out the number of tokens in a row of plain text.

    Args:
        recipe: The settings of the run.
        config: The model's configuration.

    Returns:
        The recipe's `sequence_length`. By default it is the model's context, but less for a pretrained backbone.

    Raises:
        ValueError: `sequence_length` is longer than the model's context.
    """
    context = config.max_position_embeddings
    if not recipe.sequence_length:
        return min(context, FINE_TUNING_LENGTH) if isinstance(recipe, PretrainedRecipe) else context
    if recipe.sequence_length > context:
        raise ValueError(
            f"sequence_length ({recipe.sequence_length}) is past the model's context. Lower it to {context}."
        )
    return recipe.sequence_length


class BatchShape(NamedTuple):
    """The shape of one step's packed text.

    Attributes:
        rows: The number of rows, over all processes.
        length: The number of tokens in a row.
    """

    rows: int
    length: int


def batch_shape(recipe: TextRecipe, config: DecoderConfig, processes: int) -> BatchShape:
    """Divides a recipe's `batch_tokens` into rows.

    Args:
        recipe: The settings of the run.
        config: The model's configuration.
        processes: The number of processes that share each batch.

    Returns:
        The number of rows and their length.

    Raises:
        ValueError: `batch_tokens` is no multiple of the row length, or leaves a process without a row.
    """
    length = row_length(recipe, config)
    rows, leftover_tokens = divmod(recipe.batch_tokens, length)
    if leftover_tokens or rows < processes:
        raise ValueError(
            f"batch_tokens ({recipe.batch_tokens}) must be a multiple of sequence_length ({length}), with a row for "
            f"each of {processes} process(es). Try --batch_tokens {max(rows, processes) * length}."
        )
    return BatchShape(rows, length)
