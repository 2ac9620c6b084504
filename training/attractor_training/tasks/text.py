"""Defines the task of predicting the next token, in plain text or in conversations.

`TextTask` joins three parts: the documents (`text_data.py`), a feed that makes batches of them (`feeds.py` and
`examples.py`), and the model. What differs between an Attractor model and a baseline is in `language_kinds.py`.

A task gives the training loop its model, its batches and its loss, and a recipe holds the settings of a run. A baseline
is a plain or a looped Transformer. A token is scored if the loss is computed on it, which in a conversation may be only
the answers. The fingerprint is a short hash by which a resumed run notices that its data has changed.
"""

import logging
import math
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cached_property
from pathlib import Path
from typing import Any

from accelerate import Accelerator
from torch import Tensor, nn
from transformers import PreTrainedModel, PreTrainedTokenizerFast

from attractor_data.text.document_types import Chat, Completion, readable_text
from attractor_data.text.random_access import Corpus
from attractor_data.tokenization.bpe import train_tokenizer
from attractor_data.tokenization.default_templates import PLAIN_CHAT_TEMPLATE
from attractor_eval.answers import answers, has_question
from attractor_eval.internalization import perplexity_with_capped_losses
from attractor_eval.model_properties import end_tokens
from attractor_eval.processes import on_main_process
from attractor_hub.sources import load_tokenizer, without_closing_token
from modeling_attractor.configuration_common import DecoderConfig
from modeling_attractor.losses import IGNORE_INDEX, TOKEN_LABELS

from ..loop.description import ModelDescription
from ..loop.task import Batch, Task
from ..recipes.schema import PretrainedRecipe, TextRecipe
from .data_sources import DEFAULT_RULES, DataRules, given_validation_name
from .examples import ExampleFeed
from .feeds import row_length
from .grafts import planned_config
from .language_kinds import LanguageKind, kind_of
from .language_models import PER_TOKEN_STATISTICS, SHAPE_FIELDS, auxiliary_loss_metric, open_model
from .model_configs import config_from_recipe
from .text_data import open_feed, open_split, validation_documents

logger = logging.getLogger(__name__)

# This is a rough figure, which only paces the validations.
_CHARACTERS_PER_TOKEN = 4


class TextTask(Task):
    """Trains a causal language model to predict the next token. `Task` documents the methods.

    Args:
        recipe: The settings of the run.
        accelerator: The device and the processes of the run.
        checkpoint: The folder from which to load the model and the tokenizer, or None for the recipe's own start.
        rules: How the data is read.

    Attributes:
        tokenizer: The model's tokenizer. It is trained on the data if nothing else supplies one.

    Raises:
        ValueError: The recipe does not fit its model or its data.
    """

    item_name = "tokens"

    def __init__(
        self, recipe: TextRecipe, accelerator: Accelerator, checkpoint: Path | None, rules: DataRules = DEFAULT_RULES
    ) -> None:
        self._recipe = recipe
        self._accelerator = accelerator
        self._rules = rules
        config = model_config(recipe)

        existing_tokenizer = load_tokenizer(str(checkpoint)) if checkpoint else self._load_named_tokenizer(config)
        self._split = open_split(recipe, existing_tokenizer, rules)
        self.fingerprint = self._split.fingerprint
        if self._split.validation_corpus is not None:
            self.validation_name = given_validation_name(recipe)
        self.tokenizer = self._train_tokenizer(config) if existing_tokenizer is None else existing_tokenizer
        self.tokenizer.chat_template = self.tokenizer.chat_template or PLAIN_CHAT_TEMPLATE

        self._feed = open_feed(
            recipe, config, self._split, self.tokenizer, accelerator.num_processes, rules, is_new=checkpoint is None
        )
        self.steps = self._feed.steps
        self.epoch_steps = self._feed.epoch_steps
        validation_characters = sum(
            len(readable_text(document)) for document in validation_documents(recipe, self._split)
        )
        # The loop spaces its validations by this estimate of how many training batches the validation data would fill.
        self.validation_steps = validation_characters / _CHARACTERS_PER_TOKEN / recipe.batch_tokens

        self.model = self._open_model(config, checkpoint)
        if isinstance(self._feed, ExampleFeed):
            # A chat template may end a turn with a token of its own, and `generate` has to stop there too.
            end_token_ids = end_tokens(self.model, self.tokenizer)
            if len(end_token_ids) > 1:
                self.model.generation_config.eos_token_id = end_token_ids

    def _load_named_tokenizer(self, config: DecoderConfig) -> PreTrainedTokenizerFast | None:
        """Loads the tokenizer that the recipe names or starts from, if there is one.

        If it would end every text with a special token, that is turned off, so that a prompt can be continued. `config`
        is for the override in the task for pretrained backbones, which falls back on the backbone's tokenizer.
        """
        source = self._recipe.tokenizer or self._recipe.init_from
        return without_closing_token(load_tokenizer(source)) if source else None

    def _train_tokenizer(self, config: DecoderConfig) -> PreTrainedTokenizerFast:
        """Trains a tokenizer on a sample of the training documents."""
        recipe = self._recipe
        if self.corpus.largest_token is not None:
            raise ValueError(f"{recipe.data} holds token ids. Name the tokenizer that made them with --tokenizer.")
        logger.info("Training a tokenizer of %d tokens.", config.vocab_size)
        sample = map(readable_text, self._split.training_sample())
        tokenizer = on_main_process(
            lambda: train_tokenizer(sample, config.vocab_size, recipe.tokenizer_characters, recipe.tokenizer_pattern)
        )
        if len(tokenizer) < config.vocab_size:
            logger.warning("The text gives only %d tokens, so that is the model's vocabulary.", len(tokenizer))
        return tokenizer

    def _open_model(self, config: DecoderConfig, checkpoint: Path | None) -> PreTrainedModel:
        """Loads or creates the model. The task for pretrained backbones overrides this."""
        return open_model(self._recipe, config, self.tokenizer, checkpoint)

    @cached_property
    def _kind(self) -> LanguageKind:
        """Returns what depends on the model's architecture: its parts, its statistics and its FLOPs."""
        return kind_of(self.model.config, self._recipe)

    @property
    def corpus(self) -> Corpus:
        """All documents of the recipe's `data`, including any that are held out."""
        return self._split.corpus

    def describe(self) -> ModelDescription:
        """Tells the training loop which parts the model has, so that it can compile, shard and optimize them."""
        return self._kind.describe(self.model, self._recipe, self.flops)

    def data_digest(self) -> str | None:
        """Returns a digest of the whole corpus. The fingerprint covers only its size and the validation documents."""
        return self.corpus.digest()

    def start(self, states: list[Any] | None) -> None:
        """Starts the feed from its beginning, or from the `states` that the processes saved in a checkpoint."""
        self._feed.start(states)

    def state(self) -> Any:
        """Returns the feed's place in the data."""
        return self._feed.state()

    def next_batch(self) -> Batch:
        """Returns the feed's next batch."""
        return self._feed.next_batch(self._accelerator.device)

    def close(self) -> None:
        """Stops the feed's threads."""
        self._feed.close()

    def loss(self, model: nn.Module, micro_batch: dict[str, Any]) -> tuple[Tensor, dict[str, Tensor]]:
        """Returns the loss summed over the scored tokens, and the solver's statistics over those tokens."""
        solver_overrides: dict[str, float] = {}
        if self._recipe.train_solver_tol is not None:
            solver_overrides["solver_tol"] = self._recipe.train_solver_tol
        if self._recipe.train_solver_max_iter is not None:
            solver_overrides["solver_max_iter"] = self._recipe.train_solver_max_iter
        with self._training_penalty():
            # The model divides its loss by `num_items_in_batch`, so 1 leaves the sum.
            output = model(**micro_batch, skip_logits=True, num_items_in_batch=1, **solver_overrides)
        is_scored = micro_batch["shift_labels"] != IGNORE_INDEX
        return output.loss, self._kind.token_totals(output, is_scored)

    @contextmanager
    def _training_penalty(self) -> Iterator[None]:
        """Within this, the model's `residual_penalty` is the recipe's `train_residual_penalty`, if that is set.

        The saved model must not have this penalty, or it would refuse any trainer that computes a loss of its own.
        """
        if self._recipe.train_residual_penalty is None:
            yield
            return
        config = self.model.config
        saved_penalty = config.residual_penalty
        config.residual_penalty = self._recipe.train_residual_penalty
        try:
            yield
        finally:
            config.residual_penalty = saved_penalty

    def metrics(self, totals: dict[str, float]) -> dict[str, float]:
        """Returns the step's bits per byte, and the solver's statistics as means over the scored tokens."""
        scored_tokens = max(1, totals["items"])
        metrics = {"bits_per_byte": totals["loss"] / math.log(2) / max(1, totals["bytes"])}
        for name, total in totals.items():
            if name in PER_TOKEN_STATISTICS:
                metrics[name] = total / scored_tokens
        if "rows" in totals:
            # Conversations differ in length, and only some of their tokens are scored. `flops` needs both facts.
            metrics["row_tokens"] = totals["tokens_read"] / max(1, totals["rows"])
            metrics["tokens_a_label"] = totals["tokens_read"] / scored_tokens
        return metrics | auxiliary_loss_metric(totals)

    def flops(self, metrics: dict[str, float], masked_too: bool = False) -> float:
        """Returns the FLOPs for one scored token, including its share of the tokens that are only read.

        With `masked_too`, the half of attention that the causal mask hides is counted as well.
        """
        length = round(metrics.get("row_tokens", self._feed.length))
        if masked_too:
            length *= 2  # The count assumes that a token attends to half a row.
        token_flops = self._kind.flops(length, metrics, self._kind.has_fixed_iterations(self._recipe))
        return metrics.get("tokens_a_label", 1) * token_flops

    def validate(self) -> dict[str, float]:
        """Returns the loss on the validation documents, both solved and after 0, 1 and 2 iterations.

        A run on answers also gets their exact match.
        """
        recipe = self._recipe
        documents = validation_documents(recipe, self._split)
        questions = list(filter(has_question, documents)) if recipe.train_on == "answers" else []
        options: dict[str, Any] = {
            "batch_size": recipe.per_device_train_batch_size,
            "refuses_lost_parts": self._rules.refuses_lost_parts,
        }
        if recipe.special_tokens == "parse":
            # "parse" reads a special token's spelling in a document as that token. The other value, "text", is not
            # passed on: it would act as the default does, but repeat the warning that training has already given.
            options["special_tokens"] = "parse"

        train_on = "answers" if questions else "all"
        scores = perplexity_with_capped_losses(self.model, self.tokenizer, documents, train_on=train_on, **options)
        if questions:
            # Cutting each answer off at its first mistake gives the same exact match sooner.
            results = answers(self.model, self.tokenizer, questions, until_wrong=True, **options)
            scores |= {"exact_match": results["exact_match"], "questions": results["n"]}
        return scores

    def save(self, folder: Path) -> None:
        """Writes the model and its tokenizer into `folder`."""
        self.model.save_pretrained(folder)
        self.tokenizer.save_pretrained(folder)

    def extra_results(self, scores: dict[str, float]) -> dict[str, Any]:
        """Tells the model card whether the model learned from chats or from completions."""
        document_types = {type(document) for document in self._split.validation}
        results = {}
        if Chat in document_types:
            results["chats"] = True
        if Completion in document_types:
            results["completions"] = True
        return results


def model_config(recipe: TextRecipe) -> DecoderConfig:
    """Works out the configuration of a text run's model, and checks the recipe against it.

    Args:
        recipe: The settings of the run.

    Returns:
        The configuration. The tokenizer may still change its `vocab_size`.

    Raises:
        ValueError: The recipe cannot train this model.
    """
    if isinstance(recipe, PretrainedRecipe):
        config = planned_config(recipe)
    else:
        config = config_from_recipe(recipe, SHAPE_FIELDS)

    extra_losses = getattr(config, "extra_losses", None) or {}
    # The extra loss `token_labels` classifies each token, and plain text has no labels for that. Only if it has a class
    # for every token of the vocabulary can it take the next tokens for its labels.
    needs_token_labels = TOKEN_LABELS in extra_losses and config.num_labels < config.vocab_size
    if recipe.init_from and needs_token_labels:
        raise ValueError(
            f"{recipe.init_from} learns from labels inside its text ({TOKEN_LABELS}), which this recipe has not. "
            "Give --init_from to the recipe that trained it, such as liars."
        )
    kind_of(config, recipe).check(recipe)
    row_length(recipe, config)  # This refuses rows that are longer than the model's context.
    return config
