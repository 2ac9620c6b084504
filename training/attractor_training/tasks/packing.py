"""Packs shuffled documents into rows of equal length, in a way that can be resumed exactly.

A corpus is divided into *blocks* of neighbouring documents. The blocks are shuffled anew for every epoch, and dealt in
turn to *lanes*. A lane packs the documents of its blocks end to end, and supplies one row of every global batch. So a
batch draws on as many blocks as it has rows, and no two lanes share a document within an epoch. Four numbers for each
lane say exactly where the stream stands. None of this depends on how many processes or threads share the lanes.

A document that is much longer than a row would fill its lane for many steps on end. So a lane can pack a *buffer* of
rows at once, and hand them out in random order.

Lanes end an epoch at different steps. A run that must read everything exactly once therefore has a single lane, which
supplies all rows.

A global batch holds the rows of one training step over all processes.
"""

from collections import deque
from collections.abc import Iterator, Sequence
from concurrent.futures import Future
from functools import lru_cache
from itertools import cycle
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from attractor_data.text.shuffling import seeded_permutation
from attractor_data.text.split import Split
from attractor_data.tokenization.encoder import DocumentEncoder

from .prefetch import BATCHES_AHEAD, background_threads

# A small corpus is cut finer, until each lane gets this many blocks in an epoch or every block is one document.
_MIN_BLOCKS_PER_LANE = 4


class LanePosition(NamedTuple):
    """A position says where a lane's current buffer began, and how much of it is used.

    Checkpoints store these numbers in order. A lane resumes by packing that buffer again and skipping the rows taken.

    Attributes:
        block: The number of blocks that the lane had finished.
        document: The position of the next document in its block, after shuffling.
        token: The position of the next token in that document.
        rows_taken: The number of the buffer's rows that have been handed out.
    """

    block: int = 0
    document: int = 0
    token: int = 0
    rows_taken: int = 0


class PackedBatch(NamedTuple):
    """One process's rows of a global batch.

    Attributes:
        tokens: Token ids of shape `(rows, sequence_length + 1)`. Without the last column they are the inputs, and
            without the first they are the targets.
        text_bytes: The bytes of text in the rows. A document's bytes are spread evenly over its tokens.
    """

    tokens: Tensor
    text_bytes: float


class _Row(NamedTuple):
    """One row of a `PackedBatch`."""

    tokens: np.ndarray
    text_bytes: float


class PackedStream:
    """Supplies this process's rows of each global batch, without end. Call `next` on it for a `PackedBatch`.

    Args:
        split: The documents. Those that are held out for validation are skipped.
        encoder: Turns a document into tokens.
        sequence_length: The number of inputs in a row.
        lanes: The number of rows in a global batch.
        own_lanes: The numbers of the rows that this process gets.
        seed: Seeds every shuffle.
        one_lane: Whether a single lane supplies all rows. Every process then packs them all, and keeps its own.
        shuffle_tokens: The number of tokens in the buffers of all lanes together. With 0, rows come in order.
        workers: The number of threads that work ahead. With 0, the caller's thread does the work.
        positions: Where each lane stands, to resume a stream. By default the lanes start at the beginning.

    Attributes:
        positions: Where this process's lanes stand after the batches that have been taken.
    """

    def __init__(
        self,
        split: Split,
        encoder: DocumentEncoder,
        *,
        sequence_length: int,
        lanes: int,
        own_lanes: Sequence[int],
        seed: int,
        one_lane: bool = False,
        shuffle_tokens: int = 0,
        workers: int = 1,
        positions: dict[int, LanePosition] | None = None,
    ) -> None:
        # `_lane_of_row` names the lane of each row that this process packs. `_kept_rows` says which of those rows it
        # returns, which is all of them unless the processes share a single lane.
        if one_lane:
            self._lane_of_row = [0] * lanes
            self._kept_rows = list(own_lanes)
        else:
            self._lane_of_row = list(own_lanes)
            self._kept_rows = list(range(len(own_lanes)))
        self.positions = {lane: positions[lane] if positions else LanePosition() for lane in self._lane_of_row}

        dealer = _BlockDealer(split, 1 if one_lane else lanes, seed)
        buffer_rows = shuffle_tokens // (dealer.lanes * sequence_length)
        self._rows_of_lane = {
            lane: _Lane(dealer, encoder, lane, position).rows(sequence_length, buffer_rows)
            for lane, position in self.positions.items()
        }

        # A lane always goes to the same single thread, which keeps its rows in order.
        if workers:
            self._workers = [background_threads(1) for _ in range(min(workers, len(self._rows_of_lane)))]
        else:
            self._workers = [background_threads(0)]
        self._worker_of_lane = dict(zip(self._rows_of_lane, cycle(self._workers)))
        self._pending_batches = deque(self._request_batch() for _ in range(BATCHES_AHEAD))

    def _request_batch(self) -> list[Future[tuple[_Row, LanePosition]]]:
        """Asks the workers for the rows of one more batch."""
        return [self._worker_of_lane[lane].submit(self._rows_of_lane[lane].__next__) for lane in self._lane_of_row]

    def __next__(self) -> PackedBatch:
        """Returns the next batch, and moves `positions` past it."""
        self._pending_batches.append(self._request_batch())
        results = [future.result() for future in self._pending_batches.popleft()]
        packed_rows, positions = zip(*results, strict=True)
        self.positions = dict(zip(self._lane_of_row, positions, strict=True))
        rows = [packed_rows[index] for index in self._kept_rows]
        tokens = torch.from_numpy(np.stack([row.tokens for row in rows])).long()
        return PackedBatch(tokens, sum(row.text_bytes for row in rows))

    def close(self) -> None:
        """Stops the workers, and drops the batches that they have not begun."""
        for worker in self._workers:
            worker.shutdown(wait=False, cancel_futures=True)


class _BlockDealer:
    """Deals the corpus's blocks to the lanes. A lane's `turn` counts the blocks that it has already had."""

    def __init__(self, split: Split, lanes: int, seed: int) -> None:
        self.lanes = lanes
        self.seed = seed
        self._split = split
        # Block `i` holds the documents from index `edges[i]` up to, but without, `edges[i + 1]`.
        self._edges = split.corpus.finer_edges(_MIN_BLOCKS_PER_LANE * lanes)
        self._block_count = len(self._edges) - 1
        self._block_order = lru_cache(maxsize=4)(lambda epoch: seeded_permutation(self._block_count, seed, epoch))

    def epoch(self, lane: int, turn: int) -> int:
        """Returns the epoch to which a lane's turn belongs."""
        return (lane + turn * self.lanes) // self._block_count

    def documents(self, lane: int, turn: int) -> list[str]:
        """Reads the block of a lane's turn, and returns its training documents in shuffled order."""
        epoch, position = divmod(lane + turn * self.lanes, self._block_count)
        block = self._block_order(epoch)[position]
        texts = self._split.corpus.read(int(self._edges[block]), int(self._edges[block + 1]))
        order = seeded_permutation(len(texts), self.seed, epoch, block)
        return [texts[index] for index in order if self._split.is_training(texts[index])]


class _Lane:
    """Packs the documents that are dealt to one lane into rows."""

    def __init__(self, dealer: _BlockDealer, encoder: DocumentEncoder, index: int, position: LanePosition) -> None:
        self._dealer = dealer
        self._encoder = encoder
        self._index = index
        self._block, self._document, self._token, self._rows_taken = position
        # The current block's documents and the current document's tokens are read when they are first needed.
        self._texts: list[str] | None = None
        self._tokens: np.ndarray | None = None
        self._bytes_per_token = 0.0

    def rows(self, length: int, buffer_rows: int) -> Iterator[tuple[_Row, LanePosition]]:
        """Yields rows without end, each with the position from which the lane would go on after it.

        A row has `length` inputs. Up to `buffer_rows` rows, but at least one, are packed at once and then shuffled.
        """
        while True:
            buffer_start = (self._block, self._document, self._token)
            epoch = self._epoch()
            buffer = [self._pack_row(length)]
            # A buffer ends with the epoch, so that nothing comes twice before everything has come once.
            while len(buffer) < buffer_rows and self._epoch() == epoch:
                buffer.append(self._pack_row(length))
            order = seeded_permutation(len(buffer), self._dealer.seed, self._index, *buffer_start)
            for taken in range(self._rows_taken, len(buffer)):
                yield buffer[order[taken]], LanePosition(*buffer_start, taken + 1)
            self._rows_taken = 0

    def _epoch(self) -> int:
        """Returns the epoch of the lane's current block."""
        return self._dealer.epoch(self._index, self._block)

    def _pack_row(self, length: int) -> _Row:
        """Returns a row of the lane's next `length` tokens, and one more as the last target, which is not used up."""
        row = np.empty(length + 1, dtype=np.int32)
        filled = 0
        text_bytes = 0.0
        while filled < length:
            tokens = self._current_document()
            piece = tokens[self._token : self._token + length - filled]
            row[filled : filled + len(piece)] = piece
            filled += len(piece)
            self._token += len(piece)
            text_bytes += len(piece) * self._bytes_per_token
        # The last target of this row is also the first input of the next.
        tokens = self._current_document()
        row[length] = tokens[self._token]
        return _Row(row, text_bytes)

    def _current_document(self) -> np.ndarray:
        """Moves on to the document that holds the lane's next token, and returns that document's tokens."""
        while self._tokens is None or self._token == len(self._tokens):
            if self._tokens is not None:  # The current document is used up.
                self._document += 1
                self._token = 0
                self._tokens = None
            if self._texts is None:
                self._texts = self._dealer.documents(self._index, self._block)
            if self._document == len(self._texts):  # The current block is used up.
                self._block += 1
                self._document = 0
                self._texts = None
                continue
            text = self._texts[self._document]
            self._tokens = np.array(self._encoder.framed(text), dtype=np.int32)
            self._bytes_per_token = self._encoder.text_bytes(text) / max(1, len(self._tokens))
        return self._tokens
