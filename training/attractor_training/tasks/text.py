"""Next-token prediction on packed documents."""

import logging
import math
from functools import cached_property
from pathlib import Path
from typing import Any

from accelerate import Accelerator
from torch import Tensor, nn
from transformers import PreTrainedModel, PreTrainedTokenizerFast

from attractor_data.text.corpus import READER_VERSION, open_corpus
from attractor_data.text.kinds import words_of
from attractor_data.text.plain import TEXT_DOCUMENT_CHARACTERS
from attractor_data.text.split import Split
from attractor_eval.encoding import DocumentEncoder
from attractor_eval.perplexity import perplexity
from attractor_eval.processes import on_main_process, own_share
from attractor_hub.chat import PLAIN_CHAT_TEMPLATE
from attractor_hub.sources import load_tokenizer
from modeling_attractor.lm_decoder_config import DecoderConfig
from modeling_attractor.lm_loss import IGNORE_INDEX

from ..loop.description import ModelDescription
from ..loop.task import Batch, Task, configured
from ..recipes.schema import PretrainedRecipe, TextRecipe
from .grafts import planned_config
from .language_kinds import LanguageKind, kind_of
from .language_models import SHAPE_FIELDS, TOKEN_MEANS, auxiliary_mean, open_model
from .packing import PackedStream, Place
from .tokenizer import train_tokenizer

logger = logging.getLogger(__name__)


def model_config(recipe: TextRecipe) -> DecoderConfig:
    """Before the tokenizer has had its say on the vocabulary."""
    config = planned_config(recipe) if isinstance(recipe, PretrainedRecipe) else configured(recipe, SHAPE_FIELDS)
    kind_of(config, recipe).check(recipe)
    return config


def batch_shape(recipe: TextRecipe, config: DecoderConfig, processes: int) -> tuple[int, int]:
    """Rows in the global batch, and tokens in a row."""
    context = config.max_position_embeddings
    length = recipe.sequence_length or context
    if length > context:
        raise ValueError(f"sequence_length ({length}) is past the model's context. Lower it to {context}.")
    rows, rest = divmod(recipe.batch_tokens, length)
    if rest or rows < processes:
        raise ValueError(
            f"batch_tokens ({recipe.batch_tokens}) must be a multiple of sequence_length ({length}), with a row for "
            f"each of {processes} process(es). Try --batch_tokens {max(rows, processes) * length}."
        )
    return rows, length


class TextTask(Task):
    item_name = "tokens"

    def __init__(
        self,
        recipe: TextRecipe,
        accelerator: Accelerator,
        checkpoint: Path | None,
        reader_version: int = READER_VERSION,
    ) -> None:
        assert recipe.data is not None
        self._recipe, self._accelerator = recipe, accelerator
        config = model_config(recipe)
        self._rows, self._length = batch_shape(recipe, config, accelerator.num_processes)
        options = (recipe.data_config, recipe.data_split, recipe.text_column, recipe.encoding)
        corpus = open_corpus(recipe.data, *options, reader_version, on_main_process)
        self._split = Split.hold_out(corpus, recipe.eval_documents, on_main_process)
        self.fingerprint = self._split.fingerprint

        self.tokenizer = load_tokenizer(str(checkpoint)) if checkpoint else self._first_tokenizer(config)
        self.tokenizer.chat_template = self.tokenizer.chat_template or PLAIN_CHAT_TEMPLATE
        self._encoder = DocumentEncoder(self.tokenizer)
        self._encoder.check_token(corpus.largest_token or 0)
        if not checkpoint:
            on_main_process(self._check_size)
        self.model = self._open_model(config, checkpoint)
        self._stream: PackedStream | None = None

    @cached_property
    def _kind(self) -> LanguageKind:
        return kind_of(self.model.config, self._recipe)

    def describe(self) -> ModelDescription:
        return self._kind.describe(self.model, self._recipe, self.flops)

    def _open_model(self, config: DecoderConfig, checkpoint: Path | None) -> PreTrainedModel:
        return open_model(self._recipe, config, self.tokenizer, checkpoint)

    def _first_tokenizer(self, config: DecoderConfig) -> PreTrainedTokenizerFast:
        recipe = self._recipe
        if source := recipe.tokenizer or recipe.init_from:
            return load_tokenizer(source)
        if self._split.corpus.largest_token is not None:
            raise ValueError(f"{recipe.data} holds token ids. Name the tokenizer that made them with --tokenizer.")
        logger.info("Training a tokenizer of %d tokens.", config.vocab_size)
        sample = map(words_of, self._split.training_sample())
        trained = on_main_process(lambda: train_tokenizer(sample, config.vocab_size, recipe.tokenizer_characters))
        if len(trained) < config.vocab_size:
            logger.warning("The text gives only %d tokens, so that is the model's vocabulary.", len(trained))
        return trained

    def _check_size(self) -> None:
        tokens = 0
        for text in self._split.training_sample():
            tokens += len(self._encoder.framed(text))
            if tokens > self._recipe.batch_tokens:
                return
        advice = "Add text, or lower --batch_tokens and --sequence_length."
        if not tokens:
            advice = f"Add text: a plain file makes a document of each {TEXT_DOCUMENT_CHARACTERS:,} characters."
        raise ValueError(
            f"{self._recipe.data} is too small: with {len(self._split.validation)} of its {len(self._split.corpus)} "
            f"document(s) held out, {tokens:,} tokens are left, and one batch needs {self._recipe.batch_tokens:,}. "
            + advice
        )

    def start(self, states: list[Any] | None) -> None:
        self._stream = PackedStream(
            self._split,
            self._encoder,
            sequence_length=self._length,
            lanes=self._rows,
            own_lanes=own_share(range(self._rows)),
            seed=self._recipe.seed,
            shuffle_tokens=self._recipe.shuffle_tokens,
            workers=self._recipe.dataloader_num_workers,
            places={lane: Place(*place) for state in states or [] for lane, place in state.items()},
        )

    def state(self) -> dict[int, tuple[int, ...]]:
        assert self._stream is not None
        return {lane: tuple(place) for lane, place in self._stream.places.items()}

    def next_batch(self) -> Batch:
        assert self._stream is not None
        tokens, text_bytes = next(self._stream)
        parts = tokens.to(self._accelerator.device).split(self._recipe.per_device_train_batch_size)
        micro_batches = [{"input_ids": part[:, :-1], "shift_labels": part[:, 1:]} for part in parts]
        return Batch(micro_batches, len(tokens) * self._length, {"bytes": text_bytes})

    def loss(self, model: nn.Module, micro_batch: dict[str, Any]) -> tuple[Tensor, dict[str, Tensor]]:
        recipe = self._recipe
        solver = {"solver_tol": recipe.train_solver_tol, "solver_max_iter": recipe.train_solver_max_iter}
        given = {name: value for name, value in solver.items() if value is not None}
        output = model(**micro_batch, skip_logits=True, num_items_in_batch=1, **given)
        return output.loss, self._kind.token_totals(output, micro_batch["shift_labels"] != IGNORE_INDEX)

    def metrics(self, totals: dict[str, float]) -> dict[str, float]:
        means = {name: total / totals["items"] for name, total in totals.items() if name in TOKEN_MEANS}
        return {"bits_per_byte": totals["loss"] / math.log(2) / totals["bytes"], **means, **auxiliary_mean(totals)}

    def flops(self, metrics: dict[str, float], masked_too: bool = False) -> float:
        length = self._length * (2 if masked_too else 1)
        return self._kind.flops(length, metrics, self._kind.has_fixed_passes(self._recipe))

    def validate(self) -> dict[str, float]:
        batch_size = self._recipe.per_device_train_batch_size
        return perplexity(self.model, self.tokenizer, self._split.validation, batch_size)

    def save(self, folder: Path) -> None:
        self.model.save_pretrained(folder)
        self.tokenizer.save_pretrained(folder)

    def close(self) -> None:
        if self._stream is not None:
            self._stream.close()
