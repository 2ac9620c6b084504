"""Makes batches of examples, which are conversations or rows of token ids with labels.

Each example has a row to itself, so that none is split or sees another. The examples of a step follow from the seed
and the step's number alone, and do not depend on the number of processes or the size of a micro-batch.

A feed is the object that turns the documents of a run into batches. A token is scored if the loss is computed on it, as
on an assistant's reply. A micro-batch holds the rows of one forward pass, and a step adds up the gradients of several.
`on_main_process` calls a function in the main process alone, and gives its result to all processes.
"""

import logging
import math
from collections import deque
from collections.abc import Iterator
from concurrent.futures import Executor, Future
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
import torch
from torch.nn.utils.rnn import pad_sequence

from attractor_data.text.document_types import Example
from attractor_data.text.shuffling import seeded_permutation
from attractor_data.text.split import Split
from attractor_data.tokenization.encoder import DocumentEncoder, Encoded
from attractor_data.tokenization.token_counts import (
    TokenCounts,
    count_corpus_tokens,
    describe_lost_examples,
    truncate_example,
)
from attractor_eval.processes import on_main_process, process_share
from modeling_attractor.configuration_common import DecoderConfig
from modeling_attractor.losses import IGNORE_INDEX

from ..loop.task import Batch
from ..recipes.schema import TextRecipe
from .feeds import Feed, row_length
from .prefetch import BATCHES_AHEAD, background_threads

logger = logging.getLogger(__name__)

# A process that a step leaves without an example still has to take a backward pass, and takes it on this row.
_UNSCORED_ROW = Encoded([0, 0], [False, False])
# No token has this id, so it shows where the padding is. It is replaced by 0 before the model sees it.
_PADDING = -1
# Plain text among the examples is cut into rows of at most this length, if examples may fill the whole context.
_TEXT_ROW_TOKENS = 1024


class ExampleSizes(NamedTuple):
    """Holds the means from which a run on examples is planned.

    Attributes:
        per_step: The examples in a step, over all processes.
        tokens: The tokens of an example.
        scored_tokens: How many of those are scored.
    """

    per_step: float
    tokens: float
    scored_tokens: float


class ExampleFeed(Feed):
    """Divides each epoch's shuffled examples evenly into steps of about `batch_tokens` tokens.

    Args:
        recipe: The settings of the run.
        config: The model's configuration, which limits the length of a row.
        split: The documents. There may be plain text among the examples.
        encoder: Turns a document into tokens, and says which of them are scored.

    Attributes:
        sizes: The mean sizes of a step and of an example.

    Raises:
        ValueError: No training example has a scored token that fits into a row.
    """

    def __init__(self, recipe: TextRecipe, config: DecoderConfig, split: Split, encoder: DocumentEncoder) -> None:
        self._recipe = recipe
        self._split = split
        self._encoder = encoder
        # A row of packed plain text has this length. An example's row may have another limit, `conversation_length`.
        plain_length = row_length(recipe, config)
        self.length = plain_length
        if recipe.conversation_length:
            self.length = min(recipe.conversation_length, config.max_position_embeddings)
        # A `conversation_length` past the context lets an example fill all of it. Plain text loses nothing by being
        # cut, so it keeps to shorter rows then.
        self._text_row_length = self.length
        if (recipe.conversation_length or 0) > config.max_position_embeddings:
            self._text_row_length = min(self.length, _TEXT_ROW_TOKENS)
        # Longer rows go fewer at a time, so that a micro-batch has no more tokens than one of packed text.
        self._most_micro_batch_tokens = recipe.per_device_train_batch_size * plain_length

        counts = on_main_process(self._count_tokens)
        self._document_numbers = on_main_process(lambda: self._find_training_documents(counts))
        example_count = len(self._document_numbers)
        mean_tokens = counts.tokens / (counts.documents - counts.too_long - counts.unscored)
        examples_per_step = max(1, round(recipe.batch_tokens / mean_tokens))
        self.epoch_steps: int = math.ceil(example_count / examples_per_step)
        scored_share = counts.trained_tokens / counts.tokens
        self.sizes = ExampleSizes(example_count / self.epoch_steps, mean_tokens, scored_share * mean_tokens)
        epochs = recipe.conversation_epochs or recipe.num_train_epochs
        self.steps = math.ceil(epochs * self.epoch_steps) if epochs else None
        logger.info(
            "%s examples to train on, in %s step(s) an epoch. %.0f%% of their tokens are scored.",
            f"{example_count:,}",
            f"{self.epoch_steps:,}",
            100 * scored_share,
        )

        # Two epochs are cached, because the steps that are prepared ahead may lie in the next one.
        self._epoch_order = lru_cache(maxsize=2)(lambda epoch: seeded_permutation(example_count, recipe.seed, epoch))
        self._step = 0
        self._workers: Executor | None = None
        self._pending_steps: deque[Future[list[Encoded]]] = deque()

    def _count_tokens(self) -> TokenCounts:
        """Counts the training examples' tokens, and warns of examples that are truncated or left out."""
        counts = count_corpus_tokens(self._split.corpus, self._encoder, self.length, self._split.is_training)
        problems = list(describe_lost_examples(counts, self.length))
        if not counts.trained_tokens:
            cause = " ".join(problems) or "One example is held out for validation. Add more."
            raise ValueError(f"{self._recipe.data} leaves nothing to train on. {cause}")
        for problem in problems:
            logger.warning("%s", problem)
        return counts

    def _find_training_documents(self, counts: TokenCounts) -> np.ndarray:
        """Returns the numbers of the documents that are neither held out nor known to have nothing to score.

        A document's number is its index in the corpus.
        """
        corpus = self._split.corpus
        is_usable = np.fromiter(map(self._split.is_training, corpus.read_all()), bool, len(corpus))
        is_usable[counts.left_out] = False
        return np.flatnonzero(is_usable)

    def start(self, states: list[Any] | None) -> None:
        """Begins to prepare batches, from the first step or from the step that `states` hold."""
        self._step = states[0]["step"] if states else 0
        self._workers = background_threads(self._recipe.dataloader_num_workers)
        self._pending_steps = deque()
        for step in range(self._step, self._step + BATCHES_AHEAD):
            self._pending_steps.append(self._workers.submit(self._rows_of_step, step))

    def state(self) -> dict[str, int]:
        """Returns the number of batches taken, from which everything else follows."""
        return {"step": self._step}

    def next_batch(self, device: torch.device) -> Batch:
        """Returns this process's examples of the next step, as padded micro-batches on `device`.

        The batch's totals hold the bytes of the scored text, the number of rows and the number of input tokens.
        """
        assert self._workers is not None
        self._pending_steps.append(self._workers.submit(self._rows_of_step, self._step + BATCHES_AHEAD))
        rows = self._pending_steps.popleft().result()
        self._step += 1

        micro_batches = [_padded_micro_batch(group, device) for group in self._group_rows(rows or [_UNSCORED_ROW])]
        totals: dict[str, float] = {
            "bytes": sum(self._encoder.scored_bytes(row) for row in rows),
            "rows": len(rows),
            "tokens_read": sum(len(row.ids) - 1 for row in rows),
        }
        scored_tokens = sum(sum(row.scored) for row in rows)
        return Batch(micro_batches, scored_tokens, totals)

    def close(self) -> None:
        """Stops the threads that prepare batches."""
        if self._workers is not None:
            self._workers.shutdown(wait=False, cancel_futures=True)

    def _rows_of_step(self, step: int) -> list[Encoded]:
        """Reads this process's rows of a step. The longest come first, so that micro-batches need little padding."""
        epoch, step_in_epoch = divmod(step, self.epoch_steps)
        example_count = len(self._document_numbers)
        start = step_in_epoch * example_count // self.epoch_steps
        stop = (step_in_epoch + 1) * example_count // self.epoch_steps
        numbers = self._document_numbers[self._epoch_order(epoch)[start:stop]].tolist()

        rows = []
        for number in process_share(numbers):
            (document,) = self._split.corpus.read(number, number + 1)
            rows += [row for row in self._rows_of_document(document) if any(row.scored[1:])]
        return sorted(rows, key=lambda row: -len(row.ids))

    def _rows_of_document(self, document: str) -> Iterator[Encoded]:
        """Yields one row for an example, and as many rows as it needs for plain text."""
        encoded = self._encoder.example(document)
        if isinstance(document, Example):
            yield truncate_example(encoded, self.length)
            return
        for start in range(0, len(encoded.ids), self._text_row_length):
            # Rows overlap by one token, because nothing predicts the first token of a row.
            ids = encoded.ids[start : start + self._text_row_length + 1]
            yield Encoded(ids, [index > 0 for index in range(len(ids))])

    def _group_rows(self, rows: list[Encoded]) -> Iterator[list[Encoded]]:
        """Cuts rows that are sorted from long to short into the groups that make a micro-batch each."""
        while rows:
            longest_input = len(rows[0].ids) - 1
            rows_that_fit = self._most_micro_batch_tokens // longest_input
            size = max(1, min(self._recipe.per_device_train_batch_size, rows_that_fit))
            yield rows[:size]
            rows = rows[size:]


def _padded_micro_batch(rows: list[Encoded], device: torch.device) -> dict[str, Any]:
    """Pads rows on the right, and shifts them into the model's inputs and labels."""
    ids = pad_sequence([torch.tensor(row.ids) for row in rows], batch_first=True, padding_value=_PADDING).to(device)
    is_scored = pad_sequence([torch.tensor(row.scored) for row in rows], batch_first=True, padding_value=False)
    labels = ids.masked_fill(~is_scored.to(device), IGNORE_INDEX)
    return {
        "input_ids": ids[:, :-1].clamp_min(0),
        "attention_mask": ids[:, 1:] != _PADDING,  # A row's last token is only a target, and is masked as an input.
        "shift_labels": labels[:, 1:],
    }
