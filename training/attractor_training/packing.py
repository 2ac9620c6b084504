"""The shuffled stream of packed sequences, tokenized ahead in the background.

Each row of the global batch has a lane of its own. The corpus's blocks are shuffled anew for every epoch and dealt to
the lanes in turn; a lane packs its documents end to end. So a batch draws on as many blocks as it has rows, no two
lanes meet in an epoch, and a few numbers a lane say exactly where the stream stands. None of that depends on how many
processes or workers share the lanes.
"""

from collections import deque
from collections.abc import Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from functools import lru_cache
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from attractor_eval.encoding import DocumentEncoder

from .split import Split, shuffled

_BATCHES_AHEAD = 4
_MIN_BLOCKS_A_LANE = 4


class Place(NamedTuple):
    block: int = 0  # how many the lane has finished
    document: int = 0  # within the block, after shuffling
    token: int = 0


class Row(NamedTuple):
    tokens: np.ndarray
    text_bytes: float
    end: Place


class PackedBatch(NamedTuple):
    tokens: Tensor  # (rows, sequence_length + 1): the inputs, and shifted by one, the targets
    text_bytes: float  # each document's bytes, spread evenly over its tokens


class _Dealer:
    def __init__(self, split: Split, lanes: int, seed: int) -> None:
        self.split, self.lanes, self.seed = split, lanes, seed
        self.edges = split.corpus.finer_edges(_MIN_BLOCKS_A_LANE * lanes)
        self.blocks = len(self.edges) - 1
        self._order = lru_cache(maxsize=4)(lambda epoch: shuffled(self.blocks, seed, epoch))

    def documents(self, lane: int, turn: int) -> list[str]:
        epoch, position = divmod(lane + turn * self.lanes, self.blocks)
        block = self._order(epoch)[position]
        texts = self.split.corpus.read(int(self.edges[block]), int(self.edges[block + 1]))
        order = shuffled(len(texts), self.seed, epoch, block) if len(texts) > 1 else [0]
        return [texts[index] for index in order if self.split.is_training(texts[index])]


class _Lane:
    def __init__(self, dealer: _Dealer, encoder: DocumentEncoder, index: int, place: Place) -> None:
        self._dealer, self._encoder, self._index = dealer, encoder, index
        self._block, self._document, self._token = place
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
            self._tokens = np.array(encoder.opening + encoder.encode([text])[0] + encoder.closing, dtype=np.int64)
            self._bytes_a_token = len(text.encode()) / max(1, len(self._tokens))
        return self._tokens

    def next_row(self, length: int) -> Row:
        row = np.empty(length + 1, dtype=np.int64)
        filled, text_bytes = 0, 0.0
        while filled < length:
            piece = self._current_tokens()[self._token : self._token + length - filled]
            row[filled : filled + len(piece)] = piece
            filled += len(piece)
            self._token += len(piece)
            text_bytes += len(piece) * self._bytes_a_token
        row[length] = self._current_tokens()[self._token]  # the last target, and the next row's first input
        return Row(row, text_bytes, Place(self._block, self._document, self._token))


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
        workers: int = 1,
        places: dict[int, Place] | None = None,
    ) -> None:
        dealer = _Dealer(split, lanes, seed)
        self.places = {lane: places[lane] if places else Place() for lane in own_lanes}
        self._lanes = [_Lane(dealer, encoder, lane, place) for lane, place in self.places.items()]
        self._length = sequence_length
        # A lane always goes to the same single thread, which keeps its rows in order.
        self._workers = [ThreadPoolExecutor(1) for _ in range(min(workers, len(self._lanes)))]
        self._ahead: deque[list[Future[Row]]] = deque(self._order_batch() for _ in range(_BATCHES_AHEAD))

    def _order_batch(self) -> list[Future[Row]]:
        count = len(self._workers)
        return [self._workers[i % count].submit(lane.next_row, self._length) for i, lane in enumerate(self._lanes)]

    def __next__(self) -> PackedBatch:
        self._ahead.append(self._order_batch())
        rows = [future.result() for future in self._ahead.popleft()]
        self.places = {lane: row.end for lane, row in zip(self.places, rows, strict=True)}
        return PackedBatch(torch.from_numpy(np.stack([row.tokens for row in rows])), sum(row.text_bytes for row in rows))

    def close(self) -> None:
        for worker in self._workers:
            worker.shutdown(wait=False, cancel_futures=True)
