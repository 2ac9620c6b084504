"""Where a text run's batches come from."""

import logging
import math
from abc import ABC, abstractmethod
from typing import Any

import torch

from attractor_data.text.plain_text import TEXT_DOCUMENT_CHARACTERS
from attractor_data.text.split import Split
from attractor_data.tokenization.encoder import DocumentEncoder
from attractor_data.tokenization.token_counts import survey
from attractor_eval.processes import on_main_process, own_share
from modeling_attractor.configuration_common import DecoderConfig

from ..loop.task import Batch
from ..recipes.schema import FINE_TUNING_LENGTH, PretrainedRecipe, TextRecipe
from .packing import PackedStream, Place

logger = logging.getLogger(__name__)


def row_length(recipe: TextRecipe, config: DecoderConfig) -> int:
    context = config.max_position_embeddings
    length = recipe.sequence_length or (
        min(context, FINE_TUNING_LENGTH) if isinstance(recipe, PretrainedRecipe) else context
    )
    if length > context:
        raise ValueError(f"sequence_length ({length}) is past the model's context. Lower it to {context}.")
    return length


def batch_shape(recipe: TextRecipe, config: DecoderConfig, processes: int) -> tuple[int, int]:
    """Rows in a global batch of packed text, and tokens in a row."""
    length = row_length(recipe, config)
    rows, rest = divmod(recipe.batch_tokens, length)
    if rest or rows < processes:
        raise ValueError(
            f"batch_tokens ({recipe.batch_tokens}) must be a multiple of sequence_length ({length}), with a row for "
            f"each of {processes} process(es). Try --batch_tokens {max(rows, processes) * length}."
        )
    return rows, length


class Feed(ABC):
    """Its methods are those of `Task`. A batch's totals have the `bytes` of what is scored."""

    length: int  # of the longest row
    steps: int | None  # of the run, if that is counted in epochs
    epoch_steps: int | None  # The steps in one pass over the data, if the data has been counted.

    @abstractmethod
    def start(self, states: list[Any] | None) -> None: ...

    @abstractmethod
    def state(self) -> Any: ...

    @abstractmethod
    def next_batch(self, device: torch.device) -> Batch: ...

    @abstractmethod
    def close(self) -> None: ...


class PackedFeed(Feed):
    """Documents end to end, with every token scored."""

    def __init__(
        self,
        recipe: TextRecipe,
        config: DecoderConfig,
        split: Split,
        encoder: DocumentEncoder,
        processes: int,
        is_new: bool,
        exact_epochs: bool,
    ) -> None:
        self._recipe, self._split, self._encoder = recipe, split, encoder
        self._rows, self.length = batch_shape(recipe, config, processes)
        self._stream: PackedStream | None = None
        if is_new:
            on_main_process(self._check_size)
        self.steps = None
        self.epoch_steps = None
        epochs = recipe.num_train_epochs
        # Lanes of unequal length would repeat some text and never reach other text. Only shuffled rows can share one.
        self._has_one_lane = exact_epochs and bool(epochs and recipe.shuffle_tokens)
        if epochs or recipe.keeps_best:
            found = on_main_process(lambda: survey(split.corpus, encoder, counts=split.is_training))
            self.epoch_steps = math.ceil(found.tokens / recipe.batch_tokens)
            self.steps = math.ceil(epochs * found.tokens / recipe.batch_tokens) if epochs else None
            tokens = f"About {found.tokens:,}" if found.estimated else f"{found.tokens:,}"
            logger.info("%s tokens to train on, in %s step(s) an epoch.", tokens, f"{self.epoch_steps:,}")

    def _check_size(self) -> None:
        tokens = 0
        for text in self._split.training_sample():
            tokens += len(self._encoder.framed(text))
            if tokens > self._recipe.batch_tokens:
                return
        advice = "Add text, or lower --batch_tokens and --sequence_length."
        if not tokens:
            advice = f"Add text: a plain file makes a document of each {TEXT_DOCUMENT_CHARACTERS:,} characters."
        raise ValueError(
            f"{self._recipe.data} is too small: with {len(self._split.validation)} of its {len(self._split.corpus)} "
            f"document(s) held out, {tokens:,} tokens are left, and one batch needs {self._recipe.batch_tokens:,}. "
            + advice
        )

    def start(self, states: list[Any] | None) -> None:
        self._stream = PackedStream(
            self._split,
            self._encoder,
            sequence_length=self.length,
            lanes=self._rows,
            own_lanes=own_share(range(self._rows)),
            one_lane=self._has_one_lane,
            seed=self._recipe.seed,
            shuffle_tokens=self._recipe.shuffle_tokens,
            workers=self._recipe.dataloader_num_workers,
            places={lane: Place(*place) for state in states or [] for lane, place in state.items()},
        )

    def state(self) -> dict[int, tuple[int, ...]]:
        assert self._stream is not None
        return {lane: tuple(place) for lane, place in self._stream.places.items()}

    def next_batch(self, device: torch.device) -> Batch:
        assert self._stream is not None
        tokens, text_bytes = next(self._stream)
        parts = tokens.to(device).split(self._recipe.per_device_train_batch_size)
        micro_batches = [{"input_ids": part[:, :-1], "shift_labels": part[:, 1:]} for part in parts]
        return Batch(micro_batches, len(tokens) * self.length, {"bytes": text_bytes})

    def close(self) -> None:
        if self._stream is not None:
            self._stream.close()
