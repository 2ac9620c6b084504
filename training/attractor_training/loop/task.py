"""The interface between the training loop and what it trains.

A task is a model with its data. For each step, the loop calls `next_batch`, then `loss` for each micro-batch, then
`finish_step`, `metrics` and `observe`. Between steps it may call `validate`, and `state` and `save_checkpoint`.

A micro-batch is the part of a step's batch that one process runs through the model at once. An item is what the loss is
a mean over: a token, a label or a puzzle. A sharded model (FSDP) has its weights split among the processes.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

from torch import Tensor, nn
from transformers import PreTrainedModel

from .description import ModelDescription
from .sharding import unsharded_model


class Batch(NamedTuple):
    """One process's share of one optimizer step.

    Attributes:
        micro_batches: What `Task.loss` is called with, once for each. There is at least one.
        items: The number of tokens, labels or puzzles in them. The step's loss is a mean over all processes' items.
        totals: Further counts, which are summed over the processes and handed to `Task.metrics`.
    """

    micro_batches: list[dict[str, Any]]
    items: int
    totals: dict[str, float]


class Task(ABC):
    """A model with its data. Every process builds one, from a checkpoint's folder when the run resumes.

    Attributes:
        model: The model that is trained.
        item_name: What the loss is a mean over, in the plural, such as "tokens".
        fingerprint: A short text that identifies the data, so that a run is not resumed on other data.
        validation_name: What the validation data is, for the model card. It is None for a held-out part of the data.
        steps: The length of the run, if the size of the data decides it.
        epoch_steps: The number of steps in one epoch, if that is known.
        validation_steps: The number of training batches that the validation data would fill, or 0 if unknown.
        should_wind_down: `observe` sets this when more training would gain nothing. The learning rate then begins
            its cooldown at once, and the run ends with that.
    """

    model: PreTrainedModel
    item_name: str
    fingerprint: str
    validation_name: str | None = None
    steps: int | None = None
    epoch_steps: int | None = None
    validation_steps: float = 0.0
    should_wind_down: bool = False

    @abstractmethod
    def describe(self) -> ModelDescription:
        """Returns the parts of the model that the loop compiles, shards and optimizes in different ways."""

    def data_digest(self) -> str | None:
        """Returns a digest of all the data as "kind:value", or None if `fingerprint` covers all of it already.

        Only the main process calls this, to check that a resumed run has the same data. The kind says what was hashed,
        such as "documents". Digests of different kinds say nothing about one another.
        """
        return None

    # The stream of batches

    @abstractmethod
    def start(self, states: list[Any] | None) -> None:
        """Opens the stream of batches. It may be opened again after `close`.

        Args:
            states: What `state` returned in each process of the run that is resumed, or None to start at the
                beginning. That run may have had another number of processes.
        """

    @abstractmethod
    def state(self) -> Any:
        """Returns this process's place in the stream, as plain containers and tensors that a checkpoint can hold."""

    @abstractmethod
    def next_batch(self) -> Batch:
        """Returns this process's share of the next step, on the model's device."""

    def close(self) -> None:  # noqa: B027
        """Stops any threads that `start` began."""

    # One step

    @abstractmethod
    def loss(self, model: nn.Module, micro_batch: dict[str, Any]) -> tuple[Tensor, dict[str, Tensor]]:
        """Runs the model on one micro-batch.

        Args:
            model: The task's model as training calls it, which may be sharded or wrapped by DDP.
            micro_batch: One of the batch's micro-batches.

        Returns:
            The loss, summed over the micro-batch's items, and statistics by name. The loop sums each statistic after
            the backward pass. A statistic named `loss` replaces the loss in the log.
        """

    def finish_step(self, step: int) -> None:  # noqa: B027
        """Does whatever follows an update of the weights.

        Args:
            step: The number of steps done, including this one.
        """

    @abstractmethod
    def metrics(self, totals: dict[str, float]) -> dict[str, float]:
        """Turns a step's sums into the figures to log.

        Args:
            totals: Sums over all processes: `loss`, `items`, the statistics that the method `loss` returned, and the
                batch's `totals`.

        Returns:
            The figures by name. The loop adds those that every task has, such as the mean loss.
        """

    @abstractmethod
    def flops(self, metrics: dict[str, float], masked_too: bool = False) -> float:
        """Counts the floating-point operations of training on one item.

        Args:
            metrics: What `metrics` returned for the step, which tells how many iterations the solver took.
            masked_too: Whether to count the masked half of causal attention too, as torch's counter does.

        Returns:
            The operations of the forward and the backward pass.
        """

    def observe(self, metrics: dict[str, float]) -> None:  # noqa: B027
        """Reacts to how a step went, for example by advancing a curriculum.

        Args:
            metrics: What `metrics` returned. Every process gets the same values.
        """

    # Validation

    @contextmanager
    def gathered(self) -> Iterator[None]:
        """Within this, `model` is not sharded. Every process enters it before `state`, `validate` or `save`."""
        trained_model = self.model
        self.model = unsharded_model(trained_model)
        try:
            yield
        finally:
            self.model = trained_model

    @abstractmethod
    def validate(self) -> dict[str, float]:
        """Returns the model's scores on the validation data, with `loss` or `accuracy` among them.

        Every process calls this, and gets the same scores. Counts are integers, and all other scores are floats.
        """

    def validation_error(self, scores: dict[str, float]) -> float:
        """Returns the one figure by which the `scores` of two validations are compared. Lower is better."""
        return scores["loss"] if "loss" in scores else 1 - scores["accuracy"]

    def trained_weights(self) -> dict[str, Tensor]:
        """Returns, by name, the weights that `save` writes and that training changes."""
        return {name: weight for name, weight in self.model.named_parameters() if weight.requires_grad}

    # Saving

    @abstractmethod
    def save(self, folder: Path) -> None:
        """Writes the finished model into `folder`, with all that `from_pretrained` needs."""

    def save_checkpoint(self, folder: Path) -> None:
        """Writes into `folder` what the task needs in order to load its model from there when the run resumes."""
        self.save(folder)

    def saved_bytes(self) -> int:
        """Returns about how many bytes `save` writes."""
        return sum(weight.nbytes for weight in self.model.parameters())

    def extra_results(self, scores: dict[str, float]) -> dict[str, Any]:
        """Returns further fields for the finished run's `results.json`, given its `scores`. All processes call it."""
        return {}
