"""Next-token prediction on packed documents, or on conversations."""

import logging
import math
from functools import cached_property
from pathlib import Path
from typing import Any

from accelerate import Accelerator
from torch import Tensor, nn
from transformers import PreTrainedModel, PreTrainedTokenizerFast

from attractor_data.files.hub import is_hub_dataset
from attractor_data.text.document_types import Chat, Completion, words_of
from attractor_data.tokenization.bpe import train_tokenizer
from attractor_data.tokenization.default_templates import PLAIN_CHAT_TEMPLATE
from attractor_eval.answers import answers, has_question
from attractor_eval.perplexity import perplexity
from attractor_eval.processes import on_main_process
from attractor_eval.sampling import end_tokens
from attractor_hub.sources import for_continuing, load_tokenizer
from attractor_hub.trained_weights import backbone_source
from modeling_attractor.configuration_common import DecoderConfig
from modeling_attractor.losses import IGNORE_INDEX, TOKEN_LABELS

from ..loop.description import ModelDescription
from ..loop.task import Batch, Task, configured, validation_source
from ..migration.runs import READER_VERSION
from ..recipes.schema import PretrainedRecipe, TextRecipe
from .examples import ExampleFeed
from .feeds import batch_shape, row_length  # noqa: F401  # a release had batch_shape here
from .grafts import planned_config
from .language_kinds import LanguageKind, kind_of
from .language_models import SHAPE_FIELDS, TOKEN_MEANS, auxiliary_mean, open_model
from .text_data import open_feed, open_split

logger = logging.getLogger(__name__)

_CHARACTERS_A_TOKEN = 4  # Roughly. It only paces the validations.


def model_config(recipe: TextRecipe) -> DecoderConfig:
    """Before the tokenizer has had its say on the vocabulary."""
    config = planned_config(recipe) if isinstance(recipe, PretrainedRecipe) else configured(recipe, SHAPE_FIELDS)
    has_labels = TOKEN_LABELS in (getattr(config, "extra_losses", None) or {}) and config.num_labels < config.vocab_size
    if recipe.init_from and has_labels:
        raise ValueError(
            f"{recipe.init_from} learns from labels inside its text ({TOKEN_LABELS}), which this recipe has not. "
            "Give --init_from to the recipe that trained it, such as liars."
        )
    kind_of(config, recipe).check(recipe)
    row_length(recipe, config)
    return config


def count_steps(recipe: TextRecipe, processes: int) -> int | None:
    """Counts the steps of a run whose length is in epochs. None if that would take a download or a new tokenizer."""
    if not recipe.num_train_epochs or recipe.data is None or is_hub_dataset(recipe.data):
        return None
    config = model_config(recipe)
    source = recipe.tokenizer or recipe.init_from
    if source is None and isinstance(recipe, PretrainedRecipe):
        source = backbone_source(config)
    if source is None:
        return None
    tokenizer = for_continuing(load_tokenizer(source, getattr(recipe, "trust_remote_code", False)))
    tokenizer.chat_template = tokenizer.chat_template or PLAIN_CHAT_TEMPLATE
    split = open_split(recipe, READER_VERSION, tokenizer)
    return open_feed(recipe, config, split, tokenizer, processes, READER_VERSION, is_new=True).steps


class TextTask(Task):
    item_name = "tokens"

    def __init__(
        self,
        recipe: TextRecipe,
        accelerator: Accelerator,
        checkpoint: Path | None,
        reader_version: int = READER_VERSION,
    ) -> None:
        self._recipe, self._accelerator = recipe, accelerator
        config = model_config(recipe)
        given = load_tokenizer(str(checkpoint)) if checkpoint else self._given_tokenizer(config)
        self._split = open_split(recipe, reader_version, given)
        self.fingerprint = self._split.fingerprint
        if self._split.validation_corpus is not None:
            self.validation_name = validation_source(recipe)

        self.tokenizer = self._trained_tokenizer(config) if given is None else given
        self.tokenizer.chat_template = self.tokenizer.chat_template or PLAIN_CHAT_TEMPLATE
        self._feed = open_feed(
            recipe, config, self._split, self.tokenizer, accelerator.num_processes, reader_version, not checkpoint
        )
        self.steps = self._feed.steps
        self.epoch_steps = self._feed.epoch_steps
        validation_characters = sum(len(words_of(document)) for document in self._held_out())
        self.validation_steps = validation_characters / _CHARACTERS_A_TOKEN / recipe.batch_tokens
        self.model = self._open_model(config, checkpoint)
        if isinstance(self._feed, ExampleFeed) and len(ends := end_tokens(self.model, self.tokenizer)) > 1:
            self.model.generation_config.eos_token_id = ends

    @cached_property
    def _kind(self) -> LanguageKind:
        return kind_of(self.model.config, self._recipe)

    def describe(self) -> ModelDescription:
        return self._kind.describe(self.model, self._recipe, self.flops)

    def _open_model(self, config: DecoderConfig, checkpoint: Path | None) -> PreTrainedModel:
        return open_model(self._recipe, config, self.tokenizer, checkpoint)

    def _given_tokenizer(self, config: DecoderConfig) -> PreTrainedTokenizerFast | None:
        source = self._recipe.tokenizer or self._recipe.init_from
        return for_continuing(load_tokenizer(source)) if source else None

    def _trained_tokenizer(self, config: DecoderConfig) -> PreTrainedTokenizerFast:
        recipe = self._recipe
        if self._split.corpus.largest_token is not None:
            raise ValueError(f"{recipe.data} holds token ids. Name the tokenizer that made them with --tokenizer.")
        logger.info("Training a tokenizer of %d tokens.", config.vocab_size)
        sample = map(words_of, self._split.training_sample())
        trained = on_main_process(lambda: train_tokenizer(sample, config.vocab_size, recipe.tokenizer_characters))
        if len(trained) < config.vocab_size:
            logger.warning("The text gives only %d tokens, so that is the model's vocabulary.", len(trained))
        return trained

    def start(self, states: list[Any] | None) -> None:
        self._feed.start(states)

    def state(self) -> Any:
        return self._feed.state()

    def next_batch(self) -> Batch:
        return self._feed.next_batch(self._accelerator.device)

    def loss(self, model: nn.Module, micro_batch: dict[str, Any]) -> tuple[Tensor, dict[str, Tensor]]:
        recipe = self._recipe
        solver = {"solver_tol": recipe.train_solver_tol, "solver_max_iter": recipe.train_solver_max_iter}
        given = {name: value for name, value in solver.items() if value is not None}
        output = model(**micro_batch, skip_logits=True, num_items_in_batch=1, **given)
        return output.loss, self._kind.token_totals(output, micro_batch["shift_labels"] != IGNORE_INDEX)

    def metrics(self, totals: dict[str, float]) -> dict[str, float]:
        scored = max(1, totals["items"])
        means = {name: total / scored for name, total in totals.items() if name in TOKEN_MEANS}
        if "rows" in totals:
            read = totals["tokens_read"]
            means |= {"row_tokens": read / max(1, totals["rows"]), "tokens_a_label": read / scored}
        return {
            "bits_per_byte": totals["loss"] / math.log(2) / max(1, totals["bytes"]),
            **means,
            **auxiliary_mean(totals),
        }

    def flops(self, metrics: dict[str, float], masked_too: bool = False) -> float:
        length = round(metrics.get("row_tokens", self._feed.length)) * (2 if masked_too else 1)
        fixed_passes = self._kind.has_fixed_passes(self._recipe)
        return metrics.get("tokens_a_label", 1) * self._kind.flops(length, metrics, fixed_passes)

    def _held_out(self) -> list[str]:
        return self._split.validation

    def validate(self) -> dict[str, float]:
        recipe, documents = self._recipe, self._held_out()
        questions = list(filter(has_question, documents)) if recipe.train_on == "answers" else []
        options: dict[str, Any] = {"batch_size": recipe.per_device_train_batch_size}
        options |= {"special_tokens": "parse"} if recipe.special_tokens == "parse" else {}  # or it would warn again
        scores = perplexity(
            self.model, self.tokenizer, documents, train_on="answers" if questions else "all", **options
        )
        if questions:
            results = answers(self.model, self.tokenizer, questions, until_wrong=True, **options)
            scores |= {"exact_match": results["exact_match"], "questions": results["n"]}
        return scores

    def data_digest(self) -> str | None:
        return self._split.corpus.digest()

    def facts(self) -> dict[str, Any]:
        kinds = {"chats": Chat, "completions": Completion}
        return {name: True for name, kind in kinds.items() if kind in map(type, self._split.validation)}

    def save(self, folder: Path) -> None:
        self.model.save_pretrained(folder)
        self.tokenizer.save_pretrained(folder)

    def close(self) -> None:
        self._feed.close()
