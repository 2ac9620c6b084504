"""Tells from a run's log whether it has diverged. One that has merely not learned yet, or has recovered, has not."""

import math
from collections import deque
from statistics import median
from typing import Any

ADVICE = "Start a new run with lower --learning_rate and --muon_learning_rate, or more --warmup_steps."
_WINDOW, _LAST_FEW = 15, 3  # steps
_BLOWN_UP, _FAR_OFF = 2, 10  # times the loss of guessing
_LEARNED = 0.9  # of the first loss
_WELL_LEARNED, _AT_CHANCE = 0.75, 0.98  # of ln(vocabulary)
_COLLAPSE_FACTOR, _COLLAPSE_NATS = 1.5, 1
_ROUNDING = 1e-6  # of a loss in float32, relative to it
_MOST_SKIPPED_SHARE, _MOST_SKIPPED_AT_THE_END = 0.25, 2


class Watch:
    def __init__(self, vocab_size: int) -> None:
        self._chance, self._first = math.log(vocab_size), math.nan
        self._recent: deque[float] = deque(maxlen=_WINDOW)
        self._best, self._peak, self._length = math.inf, 0.0, None
        self._steps = self._skipped = self._skipped_in_a_row = 0
        self._has_warned = False

    @property
    def _guessing(self) -> float:
        return max(self._chance, self._first)

    def observe(self, row: dict[str, Any]) -> str | None:
        """Takes each line of metrics.jsonl. Returns a warning when the loss has just gone wrong."""
        is_skipped, self._steps, self._skipped = row["skipped_steps"] > self._skipped, row["step"], row["skipped_steps"]
        self._skipped_in_a_row = (self._skipped_in_a_row + 1) * is_skipped
        if is_skipped or row["loss"] is None:
            return None
        if math.isnan(self._first):
            self._first = row["loss"]
        if row.get("length") != self._length:  # a curriculum has made the task harder
            self._length, self._best = row.get("length"), math.inf
            self._recent.clear()
        self._recent.append(row["loss"])
        self._best, self._peak = min(self._best, median(self._recent)), max(self._peak, row["loss"])
        is_wrong = row["loss"] > _BLOWN_UP * self._guessing or self._has_collapsed()
        is_news = is_wrong and not self._has_warned
        self._has_warned = is_wrong or (self._has_warned and self._loss_fault() is not None)
        if not is_news:
            return None
        return (
            f"The run may be diverging: the loss is {row['loss']:.3g} at step {row['step']}, and began at "
            f"{self._first:.3g}. If it does not recover, stop it. {ADVICE}"
        )

    def _ended(self) -> float:
        return median(list(self._recent)[-_LAST_FEW:])

    def _has_collapsed(self) -> bool:
        level = min(median(self._recent), self._ended())
        has_lost_all = self._best < _WELL_LEARNED * self._chance and self._ended() > _AT_CHANCE * self._chance
        return has_lost_all or level > _COLLAPSE_FACTOR * self._best + _COLLAPSE_NATS

    def _loss_fault(self) -> str | None:
        if not self._recent:  # the log is lost
            return None
        ended = self._ended()
        if self._peak > _BLOWN_UP * self._guessing and ended > _LEARNED * min(self._first, self._chance):
            return f"its loss rose from {self._first:.3g} to {self._peak:.3g}, and ended near {ended:.3g}"
        return f"its loss had reached {self._best:.3g}, and ended near {ended:.3g}" if self._has_collapsed() else None

    def _ignores_its_input(self, validation_loss: float | None) -> bool:
        """A model whose states have overflowed gives every token the same logit, which is chance to the last digit."""
        losses = list(self._recent)[-_LAST_FEW:] if validation_loss is None else [validation_loss]
        return bool(losses) and all(math.isclose(loss, self._chance, rel_tol=_ROUNDING) for loss in losses)

    def fault(self, scores: dict[str, float]) -> str | None:
        """Returns why the run has diverged if it ends here with these validation scores, or None."""
        validation_loss = scores.get("loss")
        is_often = self._skipped > max(1, _MOST_SKIPPED_SHARE * self._steps)
        if is_often or self._skipped_in_a_row > _MOST_SKIPPED_AT_THE_END or 0 < self._skipped == self._steps:
            return f"{self._skipped} of its {self._steps} steps were skipped, as the loss or gradient was not finite"
        if validation_loss is not None and not validation_loss <= _FAR_OFF * self._guessing:
            return self._loss_fault() or f"its validation loss is {validation_loss:.3g}"
        if fault := self._loss_fault():
            return fault
        if self._ignores_its_input(validation_loss):
            return f"it ended exactly at chance, with a loss of {self._chance:.3g} whatever it reads"
        not_finite = [name for name, score in scores.items() if not math.isfinite(score)]
        return f"its validation's {not_finite[0]} is not finite" if not_finite else None
