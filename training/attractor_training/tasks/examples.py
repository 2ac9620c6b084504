"""Batches of conversations and labelled token ids: one to a row, so that none is split or sees another.

A step's examples follow from the seed and the step's number, and not from the processes or the micro-batches.
"""

import logging
import math
from collections import deque
from collections.abc import Iterator
from concurrent.futures import Executor, Future
from functools import lru_cache
from typing import Any

import numpy as np
import torch
from torch.nn.utils.rnn import pad_sequence

from attractor_data.text.document_types import Example
from attractor_data.text.split import Split, shuffled
from attractor_data.tokenization.encoder import DocumentEncoder, Encoded
from attractor_data.tokenization.token_counts import Survey, fitted_example, shortfalls, survey
from attractor_eval.processes import on_main_process, own_share
from modeling_attractor.configuration_common import DecoderConfig
from modeling_attractor.losses import IGNORE_INDEX

from ..loop.task import Batch
from ..recipes.schema import TextRecipe
from .feeds import Feed, row_length
from .packing import BATCHES_AHEAD, threads

logger = logging.getLogger(__name__)

_NOTHING = Encoded([0, 0], [False, False])  # for a process that a step leaves without an example


class ExampleFeed(Feed):
    def __init__(self, recipe: TextRecipe, config: DecoderConfig, split: Split, encoder: DocumentEncoder) -> None:
        self._recipe, self._corpus, self._encoder = recipe, split.corpus, encoder
        longer = recipe.conversation_length
        self.length = min(longer, config.max_position_embeddings) if longer else row_length(recipe, config)
        # Longer rows go fewer at a time, so that memory stays within the plan for packed text.
        self._most_tokens = recipe.per_device_train_batch_size * row_length(recipe, config)
        found, self._numbers = on_main_process(lambda: self._usable(split))
        mean_tokens = found.tokens / (found.documents - found.too_long - found.unscored)
        self._epoch_steps = math.ceil(len(self._numbers) / max(1, round(recipe.batch_tokens / mean_tokens)))
        self.epoch_steps = self._epoch_steps
        epochs = recipe.conversation_epochs or recipe.num_train_epochs
        self.steps = math.ceil(epochs * self._epoch_steps) if epochs else None
        logger.info(
            "%s examples to train on, in %s step(s) an epoch. %.0f%% of their tokens are scored.",
            *(f"{len(self._numbers):,}", f"{self._epoch_steps:,}", 100 * found.trained_tokens / found.tokens),
        )
        self._order = lru_cache(maxsize=2)(lambda epoch: shuffled(len(self._numbers), recipe.seed, epoch))
        self._worker: Executor | None = None

    def _usable(self, split: Split) -> tuple[Survey, np.ndarray]:
        """With the numbers of the documents to train on."""
        found = survey(self._corpus, self._encoder, self.length, split.is_training)
        faults = list(shortfalls(found, self.length))
        if not found.trained_tokens:
            cause = " ".join(faults) or "One example is held out for validation. Add more."
            raise ValueError(f"{self._recipe.data} leaves nothing to train on. {cause}")
        for fault in faults:
            logger.warning("%s", fault)
        is_usable = np.fromiter(map(split.is_training, self._corpus), bool, len(self._corpus))
        is_usable[found.left_out] = False
        return found, np.flatnonzero(is_usable)

    def _rows(self, step: int) -> list[Encoded]:
        epoch, part = divmod(step, self._epoch_steps)
        first, end = (edge * len(self._numbers) // self._epoch_steps for edge in (part, part + 1))
        numbers = own_share(self._numbers[self._order(epoch)[first:end]].tolist())
        rows = [row for number in numbers for row in self._cut(*self._corpus.read(number, number + 1))]
        return sorted((row for row in rows if any(row.scored[1:])), key=lambda row: -len(row.ids))

    def _cut(self, document: str) -> Iterator[Encoded]:
        """Plain text among the examples takes as many rows as it needs."""
        encoded = self._encoder.example(document)
        if isinstance(document, Example):
            yield fitted_example(encoded, self.length)
            return
        for first in range(0, len(encoded.ids), self.length):
            ids = encoded.ids[first : first + self.length + 1]
            yield Encoded(ids, [index > 0 for index in range(len(ids))])

    def start(self, states: list[Any] | None) -> None:
        self._step: int = states[0]["step"] if states else 0
        self._worker = worker = threads(self._recipe.dataloader_num_workers)
        steps = range(self._step, self._step + BATCHES_AHEAD)
        self._ahead: deque[Future[list[Encoded]]] = deque(worker.submit(self._rows, step) for step in steps)

    def state(self) -> dict[str, int]:
        return {"step": self._step}

    def next_batch(self, device: torch.device) -> Batch:
        assert self._worker is not None
        self._ahead.append(self._worker.submit(self._rows, self._step + BATCHES_AHEAD))
        rows, self._step = self._ahead.popleft().result(), self._step + 1
        micro_batches, waiting = [], rows or [_NOTHING]
        while waiting:
            size = max(1, min(self._recipe.per_device_train_batch_size, self._most_tokens // (len(waiting[0].ids) - 1)))
            micro_batches.append(_padded(waiting[:size], device))
            waiting = waiting[size:]
        totals = {"bytes": sum(map(self._encoder.scored_bytes, rows)), "rows": len(rows)}
        totals["tokens_read"] = sum(len(row.ids) - 1 for row in rows)
        return Batch(micro_batches, sum(sum(row.scored) for row in rows), dict(totals))

    def close(self) -> None:
        if self._worker is not None:
            self._worker.shutdown(wait=False, cancel_futures=True)


def _padded(rows: list[Encoded], device: torch.device) -> dict[str, Any]:
    ids = pad_sequence([torch.tensor(row.ids) for row in rows], True, -1).to(device)
    scored = pad_sequence([torch.tensor(row.scored) for row in rows], True, False).to(device)
    targets = ids.masked_fill(~scored, IGNORE_INDEX)[:, 1:]
    return {"input_ids": ids[:, :-1].clamp_min(0), "attention_mask": ids[:, 1:] >= 0, "shift_labels": targets}
