"""The shuffled stream of packed sequences, tokenized ahead in the background.

Each row of the global batch has a lane of its own. The corpus's blocks are shuffled anew for every epoch and dealt to
the lanes in turn; a lane packs its documents end to end. So a batch draws on as many blocks as it has rows, no two
lanes meet in an epoch, and a few numbers a lane say exactly where the stream stands. None of that depends on how many
processes or workers share the lanes.

A document much longer than a row would fill its lane for many steps on end. So a lane can pack a round of rows at
once, and hand them out in random order.

Lanes end an epoch at different steps. A run that must read everything exactly once has one lane, which fills all rows.
"""

from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Executor, Future, ThreadPoolExecutor
from functools import lru_cache
from itertools import cycle
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from attractor_data.text.split import Split, shuffled
from attractor_data.tokenization.encoder import DocumentEncoder

BATCHES_AHEAD = 4
_MIN_BLOCKS_A_LANE = 4


class _NoThread(Executor):
    def submit(self, work: Callable[..., Any], /, *args: Any, **kwargs: Any) -> Future[Any]:
        done = Future[Any]()
        done.set_result(work(*args, **kwargs))
        return done


def threads(count: int) -> Executor:
    return ThreadPoolExecutor(count) if count else _NoThread()


class Place(NamedTuple):
    """Where a lane's current round began, and how many of its rows are taken."""

    block: int = 0  # how many the lane had finished
    document: int = 0  # within the block, after shuffling
    token: int = 0
    rows_taken: int = 0


class Row(NamedTuple):
    tokens: np.ndarray
    text_bytes: float


class PackedBatch(NamedTuple):
    tokens: Tensor  # (rows, sequence_length + 1): the inputs, and shifted by one, the targets
    text_bytes: float  # each document's bytes, spread evenly over its tokens


class _Dealer:
    def __init__(self, split: Split, lanes: int, seed: int) -> None:
        self.split, self.lanes, self.seed = split, lanes, seed
        self.edges = split.corpus.finer_edges(_MIN_BLOCKS_A_LANE * lanes)
        self.blocks = len(self.edges) - 1
        self._order = lru_cache(maxsize=4)(lambda epoch: shuffled(self.blocks, seed, epoch))

    def epoch_and_position(self, lane: int, turn: int) -> tuple[int, int]:
        return divmod(lane + turn * self.lanes, self.blocks)

    def documents(self, lane: int, turn: int) -> list[str]:
        epoch, position = self.epoch_and_position(lane, turn)
        block = self._order(epoch)[position]
        texts = self.split.corpus.read(int(self.edges[block]), int(self.edges[block + 1]))
        order = shuffled(len(texts), self.seed, epoch, block)
        return [texts[index] for index in order if self.split.is_training(texts[index])]


class _Lane:
    def __init__(self, dealer: _Dealer, encoder: DocumentEncoder, index: int, place: Place) -> None:
        self._dealer, self._encoder, self._index = dealer, encoder, index
        self._block, self._document, self._token, self._rows_taken = place
        self._texts: list[str] | None = None
        self._tokens: np.ndarray | None = None
        self._bytes_a_token = 0.0

    def _current_tokens(self) -> np.ndarray:
        """Moves on to the document that the next token lies in."""
        while self._tokens is None or self._token == len(self._tokens):
            if self._tokens is not None:
                self._document, self._token, self._tokens = self._document + 1, 0, None
            if self._texts is None:
                self._texts = self._dealer.documents(self._index, self._block)
            if self._document == len(self._texts):
                self._block, self._document, self._texts = self._block + 1, 0, None
                continue
            text, encoder = self._texts[self._document], self._encoder
            self._tokens = np.array(encoder.framed(text), dtype=np.int32)
            self._bytes_a_token = encoder.text_bytes(text) / max(1, len(self._tokens))
        return self._tokens

    def _pack_row(self, length: int) -> Row:
        row = np.empty(length + 1, dtype=np.int32)
        filled, text_bytes = 0, 0.0
        while filled < length:
            piece = self._current_tokens()[self._token : self._token + length - filled]
            row[filled : filled + len(piece)] = piece
            filled += len(piece)
            self._token += len(piece)
            text_bytes += len(piece) * self._bytes_a_token
        row[length] = self._current_tokens()[self._token]  # the last target, and the next row's first input
        return Row(row, text_bytes)

    def _epoch(self) -> int:
        return self._dealer.epoch_and_position(self._index, self._block)[0]

    def rows(self, length: int, round_rows: int) -> Iterator[tuple[Row, Place]]:
        """Each row with the place that follows it."""
        while True:
            start, epoch = (self._block, self._document, self._token), self._epoch()
            rows = [self._pack_row(length)]
            # A round ends with the epoch, so that nothing comes twice before everything has come once.
            while len(rows) < round_rows and self._epoch() == epoch:
                rows.append(self._pack_row(length))
            order = shuffled(len(rows), self._dealer.seed, self._index, *start)
            for taken in range(self._rows_taken, len(rows)):
                yield rows[order[taken]], Place(*start, taken + 1)
            self._rows_taken = 0


class PackedStream:
    """This process's rows of each global batch. `places` tells where its lanes stand after the batches taken."""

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
        places: dict[int, Place] | None = None,
    ) -> None:
        # With one lane, every process packs all rows of a batch and keeps its own.
        self._lane_of_row = [0] * lanes if one_lane else list(own_lanes)
        self._own_rows = own_lanes if one_lane else range(len(own_lanes))
        dealer = _Dealer(split, 1 if one_lane else lanes, seed)
        self.places = {lane: places[lane] if places else Place() for lane in self._lane_of_row}
        round_rows = shuffle_tokens // (dealer.lanes * sequence_length)
        self._lanes = {
            lane: _Lane(dealer, encoder, lane, place).rows(sequence_length, round_rows)
            for lane, place in self.places.items()
        }
        # A lane always goes to the same single thread, which keeps its rows in order.
        self._workers = [threads(min(workers, 1)) for _ in range(min(workers or 1, len(self._lanes)))]
        self._worker_of_lane = dict(zip(self._lanes, cycle(self._workers)))
        self._ahead = deque(self._order_batch() for _ in range(BATCHES_AHEAD))

    def _order_batch(self) -> list[Future[tuple[Row, Place]]]:
        return [self._worker_of_lane[lane].submit(self._lanes[lane].__next__) for lane in self._lane_of_row]

    def __next__(self) -> PackedBatch:
        self._ahead.append(self._order_batch())
        packed, places = zip(*(future.result() for future in self._ahead.popleft()), strict=True)
        self.places = dict(zip(self._lane_of_row, places, strict=True))
        rows = [packed[index] for index in self._own_rows]
        tokens = torch.from_numpy(np.stack([row.tokens for row in rows])).long()
        return PackedBatch(tokens, sum(row.text_bytes for row in rows))

    def close(self) -> None:
        for worker in self._workers:
            worker.shutdown(wait=False, cancel_futures=True)
