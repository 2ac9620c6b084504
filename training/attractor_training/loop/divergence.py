"""Tells from the metrics of a run whether it has diverged.

A run has diverged if its loss blew up and did not come back, if it lost what it had learned, or if many of its steps
were not finite. A run that has merely not learned yet has not diverged, and neither has one that recovered.

Losses are compared with the loss of chance, `ln(vocab_size)`, which a model gets by giving all tokens equal odds.
"""

import math
from collections import deque
from statistics import median
from typing import Any

DIVERGENCE_ADVICE = "Start a new run with lower --learning_rate and --muon_learning_rate, or more --warmup_steps."

# Medians over these numbers of steps keep a single bad batch from counting.
_WINDOW_STEPS = 15
_FINAL_STEPS = 3

# A training loss has blown up above this multiple of an untrained model's loss.
_BLOWN_UP_FACTOR = 2
# A validation loss means divergence above this multiple of an untrained model's loss.
_FAR_OFF_FACTOR = 10
# A loss that blew up has recovered once it is below this share of an untrained model's.
_RECOVERED_SHARE = 0.9

# A model has collapsed if it was once below the first share of the loss of chance, and is now above the second.
_LEARNED_SHARE = 0.75
_AT_CHANCE_SHARE = 0.98
# It has also collapsed if its loss stays above this multiple of its best loss, plus this margin.
_COLLAPSE_FACTOR = 1.5
_COLLAPSE_MARGIN_NATS = 1

# A loss within this relative distance of the loss of chance is exactly at chance.
_FLOAT32_RELATIVE_ROUNDING = 1e-6
# A step is skipped if its loss or gradient is not finite. A run has diverged if it skipped more than this share of its
# steps, or more than this many in a row at its end.
_MOST_SKIPPED_SHARE = 0.25
_MOST_SKIPPED_AT_THE_END = 2


class DivergenceMonitor:
    """Follows the loss of a run, warns when it goes wrong, and judges the run at its end.

    Args:
        vocab_size: The number of classes that the model predicts.
    """

    def __init__(self, vocab_size: int) -> None:
        self._chance_loss = math.log(vocab_size)
        self._first_loss = math.nan
        self._peak_loss = 0.0
        self._recent_losses: deque[float] = deque(maxlen=_WINDOW_STEPS)
        self._best_loss = math.inf  # This is the lowest median of the recent losses.
        self._curriculum_length: int | None = None
        self._steps = 0
        self._skipped_steps = 0
        self._skipped_in_a_row = 0
        self._has_warned = False

    def observe(self, metrics: dict[str, Any]) -> str | None:
        """Takes the next step of the run.

        Args:
            metrics: The step's line of `metrics.jsonl`, with `step`, `loss` and the total of `skipped_steps`. If a
                curriculum lengthens the sequences as the model learns, it also has their current `length`.

        Returns:
            A warning if the loss has just gone wrong, or None. There is no second warning until it has recovered.
        """
        was_skipped = metrics["skipped_steps"] > self._skipped_steps
        self._steps = metrics["step"]
        self._skipped_steps = metrics["skipped_steps"]
        self._skipped_in_a_row = self._skipped_in_a_row + 1 if was_skipped else 0
        loss = metrics["loss"]
        if was_skipped or loss is None:
            return None
        self._record_loss(loss, metrics.get("length"))

        has_gone_wrong = loss > _BLOWN_UP_FACTOR * self._untrained_loss() or self._has_collapsed()
        if has_gone_wrong and not self._has_warned:
            self._has_warned = True
            return (
                f"The run may be diverging: the loss is {loss:.3g} at step {self._steps}, and began at "
                f"{self._first_loss:.3g}. If it does not recover, stop it. {DIVERGENCE_ADVICE}"
            )
        if self._has_warned and not has_gone_wrong and self._training_loss_verdict() is None:
            self._has_warned = False
        return None

    def final_verdict(self, scores: dict[str, float]) -> str | None:
        """Judges the run as if it ended with the last step that was observed.

        Args:
            scores: The validation scores after that step.

        Returns:
            Why the run has diverged, as a clause such as "its validation loss is 1e+04", or None if it has not.
        """
        if self._has_skipped_too_many():
            skipped = f"{self._skipped_steps} of its {self._steps} steps"
            return f"{skipped} were skipped, as the loss or gradient was not finite"
        training_verdict = self._training_loss_verdict()
        if training_verdict:
            return training_verdict

        validation_loss = scores.get("loss")
        most_plausible_loss = _FAR_OFF_FACTOR * self._untrained_loss()
        if validation_loss is not None and (math.isnan(validation_loss) or validation_loss > most_plausible_loss):
            return f"its validation loss is {validation_loss:.3g}"
        if self._ignores_its_input(validation_loss):
            return f"it ended exactly at chance, with a loss of {self._chance_loss:.3g} whatever it reads"
        for name, score in scores.items():
            if not math.isfinite(score):
                return f"its validation's {name} is not finite"
        return None

    def _record_loss(self, loss: float, curriculum_length: int | None) -> None:
        """Updates the first, recent, best and peak losses.

        `curriculum_length` is the length of the sequences that a curriculum trains on now, or None if there is none.
        """
        if math.isnan(self._first_loss):
            self._first_loss = loss
        if curriculum_length != self._curriculum_length:
            # The curriculum has made the task harder, so a higher loss is no collapse.
            self._curriculum_length = curriculum_length
            self._best_loss = math.inf
            self._recent_losses.clear()
        self._recent_losses.append(loss)
        self._best_loss = min(self._best_loss, median(self._recent_losses))
        self._peak_loss = max(self._peak_loss, loss)

    def _untrained_loss(self) -> float:
        """Returns the loss of chance, or the run's first loss if that was higher."""
        return max(self._chance_loss, self._first_loss)

    def _final_losses(self) -> list[float]:
        """Returns the losses of the last few steps."""
        return list(self._recent_losses)[-_FINAL_STEPS:]

    def _has_collapsed(self) -> bool:
        """Tells whether the model has lost much or all of what it had learned."""
        final_loss = median(self._final_losses())
        had_learned = self._best_loss < _LEARNED_SHARE * self._chance_loss
        if had_learned and final_loss > _AT_CHANCE_SHARE * self._chance_loss:
            return True
        lasting_loss = min(median(self._recent_losses), final_loss)
        return lasting_loss > _COLLAPSE_FACTOR * self._best_loss + _COLLAPSE_MARGIN_NATS

    def _training_loss_verdict(self) -> str | None:
        """Says how the training loss blew up or collapsed, or returns None if it is sound now."""
        if not self._recent_losses:  # The run resumed after its last step, and its metrics were lost.
            return None
        final_loss = median(self._final_losses())
        has_blown_up = self._peak_loss > _BLOWN_UP_FACTOR * self._untrained_loss()
        if has_blown_up and final_loss > _RECOVERED_SHARE * min(self._first_loss, self._chance_loss):
            rise = f"from {self._first_loss:.3g} to {self._peak_loss:.3g}"
            return f"its loss rose {rise}, and ended near {final_loss:.3g}"
        if self._has_collapsed():
            return f"its loss had reached {self._best_loss:.3g}, and ended near {final_loss:.3g}"
        return None

    def _has_skipped_too_many(self) -> bool:
        """Tells whether a large share of the steps was skipped, or all of them, or the last few."""
        is_often = self._skipped_steps > max(1, _MOST_SKIPPED_SHARE * self._steps)
        is_always = 0 < self._skipped_steps == self._steps
        return is_often or is_always or self._skipped_in_a_row > _MOST_SKIPPED_AT_THE_END

    def _ignores_its_input(self, validation_loss: float | None) -> bool:
        """Tells whether the loss is exactly that of chance, as when overflowed states give all tokens one logit."""
        losses = self._final_losses() if validation_loss is None else [validation_loss]
        if not losses:
            return False
        return all(math.isclose(loss, self._chance_loss, rel_tol=_FLOAT32_RELATIVE_ROUNDING) for loss in losses)
