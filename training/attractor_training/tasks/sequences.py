"""Labelled sequences: tokens in, a label at any position, and no label ever fed back."""

import logging
from dataclasses import asdict
from pathlib import Path
from random import Random
from typing import Any

import torch
from accelerate import Accelerator
from torch import Tensor, nn

from attractor_data.sequences.generators import GENERATORS
from attractor_eval.processes import own_share
from attractor_eval.sequences import check_fits, padded, right_answers, sequence_report
from attractor_hub.sources import load_tokenizer
from modeling_attractor.configuration_common import DecoderConfig
from modeling_attractor.losses import IGNORE_INDEX

from ..loop.description import ModelDescription
from ..loop.task import Batch, Task, configured, validation_source
from ..migration.runs import READER_VERSION
from ..recipes.schema import SequenceRecipe
from .curriculum import Curriculum
from .language_kinds import kind_of
from .language_models import SHAPE_FIELDS, TOKEN_MEANS, auxiliary_mean, open_model
from .sequence_data import open_sequences

logger = logging.getLogger(__name__)

_FOR_FILES_ONLY = ("input_column", "label_column", "token_unit", "data_config", "data_split")


def refuse_file_fields(recipe: SequenceRecipe) -> None:
    fields = set(_FOR_FILES_ONLY) - ({"input_column", "label_column"} if recipe.eval_data else set())
    if unused := [name for name in sorted(fields) if getattr(recipe, name) != getattr(SequenceRecipe, name)]:
        raise ValueError(f"{unused[0]} is for your own files, and {recipe.data} is generated. Leave it out.")


def sequence_config(recipe: SequenceRecipe) -> DecoderConfig:
    """Before the tokenizer has had its say on the vocabulary."""
    if recipe.data in GENERATORS:
        if recipe.max_length is None:
            raise ValueError(f"{recipe.data} can be of any length. Say how long with --max_length N.")
        refuse_file_fields(recipe)
    if (recipe.tokenizer or recipe.init_from) and recipe.token_unit != SequenceRecipe.token_unit:
        raise ValueError("token_unit shapes a new tokenizer, and this run is given one. Leave it out.")
    config = configured(recipe, SHAPE_FIELDS)
    if recipe.data in GENERATORS:
        check_fits(
            max([recipe.max_length or 0, *(recipe.eval_lengths or ())]) + GENERATORS[recipe.data].opening, config
        )
    if _solves(config) and config.solver_max_iter == 0:
        raise ValueError("With solver_max_iter=0 the attractor would never run. Set num_attractor_layers=0 instead.")
    if _solves(config):
        config.solver_settings(recipe.train_solver)
    kind_of(config)  # refuses a block or a loss that is not registered
    return config


def _solves(config: DecoderConfig) -> bool:
    return bool(getattr(config, "num_attractor_layers", 0))


class SequenceTask(Task):
    """A step's sequences depend on the seed, the step and the curriculum, not on the number of processes."""

    item_name = "labels"

    def __init__(
        self,
        recipe: SequenceRecipe,
        accelerator: Accelerator,
        checkpoint: Path | None,
        reader_version: int = READER_VERSION,
    ) -> None:
        self._recipe, self._accelerator = recipe, accelerator
        config = sequence_config(recipe)
        source = str(checkpoint) if checkpoint else recipe.tokenizer or recipe.init_from
        self._data = data = open_sequences(recipe, load_tokenizer(source) if source else None, reader_version)
        self.tokenizer, self.fingerprint = data.tokenizer, data.fingerprint
        self.validation_name = validation_source(recipe) if data.is_validation_given else None
        self._check_sizes(config)
        self.model = open_model(recipe, config, self.tokenizer, checkpoint)
        self._kind = kind_of(self.model.config)
        if (solver := recipe.model.get("solver", recipe.train_solver)) not in (recipe.train_solver, "anderson"):
            logger.info(
                "Training steps use %s. To take them with %s too, set train_solver.", recipe.train_solver, solver
            )
        generation = self.model.generation_config
        generation.update(max_new_tokens=1, max_length=None, do_sample=False)
        # A token that is never a label is never an answer, however little the model has solved.
        generation.suppress_tokens = sorted(set(range(self.model.config.vocab_size)) - set(data.answers)) or None

    def describe(self) -> ModelDescription:
        return self._kind.describe(self.model, self._recipe, self.flops)

    def _check_sizes(self, config: DecoderConfig) -> None:
        check_fits(
            max(self._data.longest, *(one.length for group in self._data.validation.values() for one in group)), config
        )
        batch = self._data.draw(self._data.longest, 0)
        if len(batch) < (processes := self._accelerator.num_processes):
            raise ValueError(f"batch_tokens must hold a longest sequence for each of {processes} processes. Raise it.")

    def start(self, states: list[Any] | None) -> None:
        first = min(max(self._recipe.start_length or self._data.longest, self._data.shortest), self._data.longest)
        self._curriculum = Curriculum(**states[0]["curriculum"]) if states else Curriculum(first)
        self._step = states[0]["step"] if states else 0

    def state(self) -> dict[str, Any]:
        return {"curriculum": asdict(self._curriculum), "step": self._step}

    def next_batch(self) -> Batch:
        recipe, sequences = self._recipe, self._data.draw(self._curriculum.length, self._step)
        width, solver = max(len(one.tokens) for one in sequences), {}
        if _solves(self.model.config):
            # What a token knows travels about one position a pass. The random surplus keeps the model from counting.
            passes = width + Random(f"{recipe.seed} {self._step}").randint(0, recipe.extra_passes)
            passes = min(passes, recipe.train_solver_max_iter or passes)
            solver = {"solver": recipe.train_solver, "solver_tol": 0, "solver_max_iter": passes, "solver_block_size": 0}
        tokens, labels = (part.to(self._accelerator.device) for part in padded(own_share(sequences), width))
        size = recipe.per_device_train_batch_size
        parts = zip(tokens.split(size), labels.split(size), strict=True)
        micro_batches = [{"input_ids": ids, "shift_labels": targets, **solver} for ids, targets in parts]
        return Batch(micro_batches, int((labels != IGNORE_INDEX).sum()), {})

    def loss(self, model: nn.Module, micro_batch: dict[str, Any]) -> tuple[Tensor, dict[str, Tensor]]:
        output, labels = model(**micro_batch, num_items_in_batch=1), micro_batch["shift_labels"]
        last_right, all_right = right_answers(output.logits, labels)
        every_token = torch.ones_like(labels, dtype=torch.bool)
        counts = {"accuracy": last_right, "exact_match": all_right, "rows": every_token[:, 0], "tokens": every_token}
        return output.loss, counts | self._kind.token_totals(output, every_token)

    def metrics(self, totals: dict[str, float]) -> dict[str, float]:
        return {
            "length": self._curriculum.length,
            **{name: totals[name] / totals["rows"] for name in ("accuracy", "exact_match")},
            **{name: totals[name] / totals["tokens"] for name in TOKEN_MEANS if name in totals},
            **auxiliary_mean(totals),
            "row_tokens": totals["tokens"] / totals["rows"],
            "tokens_a_label": totals["tokens"] / totals["items"],
        }

    def flops(self, metrics: dict[str, float], masked_too: bool = False) -> float:
        length = round(metrics["row_tokens"]) * (2 if masked_too else 1)
        return metrics["tokens_a_label"] * self._kind.flops(length, metrics, fixed_passes=True)

    def observe(self, metrics: dict[str, float]) -> None:
        self._step += 1
        self._curriculum.advance(metrics["accuracy"], self._recipe, self._data.longest)

    def validate(self) -> dict[str, float]:
        report = sequence_report(self.model, self._data.validation, self._recipe.per_device_train_batch_size)
        for length, scores in report.pop("by_length").items():
            report |= {f"{name}_at_{length}": scores[name] for name in ("accuracy", "exact_match")}
        return report | {"trained_length": self._curriculum.length}

    def facts(self) -> dict[str, Any]:
        self._curriculum.warn_if_short(self._data.longest)
        return {"example_prompt": self._data.example}  # for the model card, where any text would not do

    def save(self, folder: Path) -> None:
        self.model.save_pretrained(folder)
        self.tokenizer.save_pretrained(folder)
