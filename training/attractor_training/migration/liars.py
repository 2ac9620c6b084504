"""Trains further the models of liars that release 0.1 made, such as the included one, and resumes its stopped runs.

Such a *verdict model* holds no written steps. It is an ordinary attractor on a pretrained backbone, with a head that
says at each full stop whether the speaker is honest. `VerdictTask` gives it the same generated stories as today's
recipe, with each step reduced to that verdict. So a stopped run keeps its weights, its optimizer and its step.

A recipe holds the settings of a run. One that trains a verdict model has the task `worked_examples`, and the preset
`pretrained`.
"""

import logging
import math
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import torch
from accelerate import Accelerator
from torch import Tensor, nn

from attractor_data.text.document_types import Completion
from attractor_data.worked.liars import LIARS, VERDICTS
from attractor_eval.answers import answers
from modeling_attractor.losses import IGNORE_INDEX, OUTPUT_GATE, TOKEN_BITS, TOKEN_LABELS
from modeling_attractor.step_layers import NO_TOKEN

from ..loop.description import ModelDescription
from ..recipes.loading import load_recipe
from ..recipes.schema import Recipe, WorkedRecipe, settable_fields
from ..tasks.flops import graft_flops, solve_flops
from ..tasks.language_kinds import ASSUMED_ITERATIONS, kind_of
from ..tasks.worked_examples import WorkedExamplesTask
from ..tasks.worked_rows import WorkedRow, as_tensors
from .recipes import STORY_FIELDS

logger = logging.getLogger(__name__)

# A new run keeps these fields of an earlier recipe, besides those that do not affect its result.
_KEPT_IN_A_NEW_RUN = ("backbone", "seed", "eval_data", "eval_sequences", "max_steps", "train_flops")


class VerdictTask(WorkedExamplesTask):
    """Trains a verdict model. It takes the arguments of `WorkedExamplesTask`, and `Task` documents the methods."""

    def __init__(self, recipe: WorkedRecipe, accelerator: Accelerator, checkpoint: Path | None) -> None:
        super().__init__(recipe, accelerator, checkpoint)
        if recipe.data != LIARS or TOKEN_LABELS not in (self.model.config.extra_losses or {}):
            raise ValueError(
                "This model holds no written steps, so it cannot learn from worked examples. Start from its backbone, "
                "with --backbone."
            )

    def describe(self) -> ModelDescription:
        """Describes the model as any attractor on a pretrained backbone."""
        return kind_of(self.model.config, self._recipe).describe(self.model, self._recipe, self.flops)

    def _micro_batch(self, rows: Sequence[WorkedRow]) -> dict[str, Any]:
        """Returns the model's arguments, with a verdict in the place of each step."""
        tensors = as_tensors([row._replace(steps={}) for row in rows], num_slots=1)
        text_ids = tensors["text_ids"]
        answer_ids = tensors["answer_ids"]
        no_labels = torch.full_like(text_ids, IGNORE_INDEX)
        verdicts = no_labels.clone()
        for index, row in enumerate(rows):
            for position, step in row.steps.items():
                verdicts[index, position] = self.tokenizer.decode(step).endswith(VERDICTS[True])
        is_spoken = (answer_ids != IGNORE_INDEX).long().where(text_ids != NO_TOKEN, IGNORE_INDEX)

        # `token_bits` taught hashes of names, which today's stories do not have.
        labels = {TOKEN_LABELS: verdicts, TOKEN_BITS: no_labels, OUTPUT_GATE: is_spoken}
        device = self._accelerator.device
        return {
            "input_ids": text_ids.clamp_min(0).to(device),
            "shift_labels": answer_ids.to(device),
            "extra_labels": {name: labels[name].to(device) for name in self.model.config.extra_losses},
        }

    def loss(self, model: nn.Module, micro_batch: dict[str, Any]) -> tuple[Tensor, dict[str, Tensor]]:
        """Returns the summed loss, and the wrong verdicts. The answers follow from those, and are not counted."""
        self._disable_frozen_dropout()
        # With `early_exit`, the backbone runs only as far as the attractor reads it. The divisor 1 leaves the sum.
        output = model(**micro_batch, early_exit=True, skip_logits=True, num_items_in_batch=1)
        # Of two classes, the right one is the likelier exactly if its loss is below ln 2.
        is_wrong = output.extra_losses[TOKEN_LABELS].detach() >= math.log(2)
        return output.loss, {"wrong_steps": is_wrong, "wrong_answers": is_wrong.new_zeros(())}

    def flops(self, metrics: dict[str, float], masked_too: bool = False) -> float:
        """Estimates the FLOPs for one token, without the output layer, which runs only at the answers."""
        length = round(metrics["row_tokens"])
        attractor = self.model.model.attractor
        solve = 0.0 if attractor is None else solve_flops(attractor, length, ASSUMED_ITERATIONS, 0, False)
        return graft_flops(self.model, length, early_exit=True, scored_share=0) + solve

    def _score_validation(self) -> list[bool]:
        """Tells for each validation question whether `generate` answers it."""
        questions = [Completion.of(example.question, f" {example.answer}") for example in self._data.validation]
        predictions = answers(self.model, self.tokenizer, questions, until_wrong=True)["predictions"]
        return [prediction["correct"] for prediction in predictions]


def recipe_for_liars(stored: Recipe | None, given: WorkedRecipe) -> Recipe:
    """Returns the recipe to run, if either the folder or the command has a recipe for a verdict model.

    Args:
        stored: The recipe of the run in the folder, or None for a new run.
        given: The recipe that the command gives today.

    Returns:
        For a run that began with such a recipe, `given` with the stored value in each field that the command leaves at
        today's default. For a new run, today's recipe `liars`. Otherwise `given` itself.
    """
    if stored is None or stored.preset == WorkedRecipe.preset:
        trains_new_verdict_model = given.preset != WorkedRecipe.preset and not given.init_from
        return _as_todays_recipe(given) if trains_new_verdict_model else given
    if not isinstance(stored, WorkedRecipe) or given.data != LIARS:
        return given

    logger.warning(
        "This run trains an earlier kind of model, and goes on with today's stories. These fields no longer apply: %s. "
        "A new run of liars learns faster.",
        ", ".join(STORY_FIELDS),
    )
    defaults = [load_recipe(name) for name in (LIARS, "liars-short")]
    earlier_values = {}
    for name, field in settable_fields(WorkedRecipe).items():
        is_at_default = any(getattr(given, name) == getattr(default, name) for default in defaults)
        if is_at_default and field.metadata["affects_result"]:
            earlier_values[name] = getattr(stored, name)
    return replace(given, **earlier_values, model=stored.model | given.model)


def _as_todays_recipe(earlier: WorkedRecipe) -> Recipe:
    """Returns today's recipe `liars`, with the backbone, the seed and the length of an earlier one."""
    logger.warning("This recipe is for an earlier kind of model. The run uses today's recipe liars in its place.")
    kept: dict[str, Any] = {
        name: getattr(earlier, name)
        for name, field in settable_fields(WorkedRecipe).items()
        if name in _KEPT_IN_A_NEW_RUN or not field.metadata["affects_result"]
    }
    kept.update(fsdp=False, torch_compile=False)  # Today's model has nothing to shard or compile.
    return replace(load_recipe(LIARS), **kept)
