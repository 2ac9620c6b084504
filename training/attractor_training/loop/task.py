"""What the training loop needs to know about the thing it trains."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

from torch import Tensor, nn
from transformers import PreTrainedModel

from attractor_data.files.names import public_name
from attractor_hub.loading import load_config

from ..recipes.presets import CONFIG_CLASSES
from ..recipes.schema import Recipe
from .description import ModelDescription
from .sharding import whole_model


class Batch(NamedTuple):
    """This process's share of one optimizer step."""

    micro_batches: list[dict[str, Any]]
    items: int  # what the loss is a mean over
    totals: dict[str, float]  # further counts for `Task.metrics`


class Task(ABC):
    """A model with its data. It is built on every process, from a checkpoint's folder when a run resumes."""

    model: PreTrainedModel
    item_name: str  # plural
    fingerprint: str  # tells one body of data from another
    validation_name: str | None = None  # if validation is not on a held-out part of the data
    steps: int | None = None  # of the run, where the size of the data decides that
    epoch_steps: int | None = None  # The steps in one pass over the data, where that is known.
    validation_steps = 0.0  # How many training batches the validation data would fill, where that is known.

    @abstractmethod
    def describe(self) -> ModelDescription: ...

    @abstractmethod
    def start(self, states: list[Any] | None) -> None:
        """Opens the stream of batches, where the processes' `state` stood if that is given."""

    @abstractmethod
    def state(self) -> Any:
        """This process's place in the stream, as plain containers and tensors."""

    @abstractmethod
    def next_batch(self) -> Batch: ...

    @abstractmethod
    def loss(self, model: nn.Module, micro_batch: dict[str, Any]) -> tuple[Tensor, dict[str, Tensor]]:
        """The loss summed over the micro-batch's items, and what else to sum up after the backward pass."""

    @abstractmethod
    def metrics(self, totals: dict[str, float]) -> dict[str, float]:
        """What to log for a step, from its sums over all processes: `loss`, `items` and this task's own."""

    @abstractmethod
    def flops(self, metrics: dict[str, float], masked_too: bool = False) -> float:
        """For one item of a step with these metrics. `masked_too` adds the half of causal attention that is masked."""

    @abstractmethod
    def validate(self) -> dict[str, float]: ...

    def validation_error(self, scores: dict[str, float]) -> float:
        """Returns the one figure by which the results of `validate` are compared. Lower is better."""
        return scores["loss"] if "loss" in scores else 1 - scores["accuracy"]

    def trained_weights(self) -> dict[str, Tensor]:
        """Returns, by name, those of the weights that `save` writes which training changes."""
        return {name: weight for name, weight in self.model.named_parameters() if weight.requires_grad}

    @abstractmethod
    def save(self, folder: Path) -> None:
        """Writes what `from_pretrained` needs."""

    def data_digest(self) -> str | None:
        """As `Corpus.digest`, where `fingerprint` covers only a part. One process calls it."""
        return None

    def saved_bytes(self) -> int:
        """About what `save` writes."""
        return sum(weight.nbytes for weight in self.model.parameters())

    def save_checkpoint(self, folder: Path) -> None:
        """Writes what a task that is given this folder needs of the model."""
        self.save(folder)

    @contextmanager
    def gathered(self) -> Iterator[None]:
        """Within this, `model` is whole. Every process enters it before `state`, `validate` or `save`."""
        trained, self.model = self.model, whole_model(self.model)
        try:
            yield
        finally:
            self.model = trained

    def finish_step(self, step: int) -> None:  # noqa: B027
        """Called when `step` optimizer steps are done."""

    def observe(self, metrics: dict[str, float]) -> None:  # noqa: B027
        """After `finish_step`, with that step's metrics and the `run_share` done: the same on all processes."""

    def facts(self) -> dict[str, Any]:
        """What else the finished run's results record. Every process calls it."""
        return {}

    def close(self) -> None:  # noqa: B027
        """Stops whatever `start` set going."""


def validation_source(recipe: Recipe) -> str:
    """Names, for a model card, the validation data of a run that holds nothing out."""
    if recipe.eval_data:
        return public_name(recipe.eval_data)
    return f"the validation split of {public_name(str(recipe.data))}"


def configured(recipe: Recipe, shape_fields: Sequence[str]) -> Any:
    """The preset's or the saved model's configuration, with the recipe's fields."""
    config_class = CONFIG_CLASSES[recipe.preset]
    if not recipe.init_from:
        return config_class.from_preset(recipe.preset, **recipe.model)
    saved = load_config(recipe.init_from)
    if not saved.model_type.startswith("attractor"):
        raise ValueError(
            f"{recipe.init_from} holds a {saved.model_type} model, and --init_from takes one of ours. To put an "
            f"attractor on it, run `attractor train pretrained --backbone {recipe.init_from}`."
        )
    if type(saved) is not config_class:
        raise ValueError(
            f"{recipe.init_from} holds no model of the kind that this recipe trains. Choose another; `finetune` takes "
            "any of our language models."
        )
    if clash := [n for n in shape_fields if n in recipe.model and recipe.model[n] != getattr(saved, n)]:
        raise ValueError(f"{', '.join(clash)} cannot change in the model that init_from names. Leave it out.")
    return load_config(recipe.init_from, **recipe.model)
