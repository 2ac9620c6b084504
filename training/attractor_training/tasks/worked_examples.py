"""Defines the task of learning from worked examples, which knows nothing of what the examples are about.

A worked example is a question with a *step* after each sentence, and an answer. A steps model learns to hold those
steps in its fixed point. Training gives it the right steps, and asks that one iteration leave them as they are, so it
needs no solve and never runs the backbone. Validation solves from the question alone, as `generate` does.

A curriculum lengthens the examples as the model learns. Once it makes almost no mistakes, or has stopped improving, the
run cools its learning rate down and ends. A task gives the training loop its model, its batches and its loss.
"""

import logging
from collections.abc import Sequence
from dataclasses import asdict, dataclass
from itertools import compress
from pathlib import Path
from random import Random
from statistics import fmean
from typing import Any

from accelerate import Accelerator
from torch import Tensor, nn

from attractor_data.tokenization.default_templates import PLAIN_CHAT_TEMPLATE
from attractor_data.worked.generators import STORY_GENERATORS
from attractor_eval.processes import process_share
from attractor_eval.steps import solve_examples
from attractor_hub.sources import load_tokenizer
from modeling_attractor.configuration_attractor_graft import GraftConfig, StepsConfig
from modeling_attractor.step_layers import NO_TOKEN

from ..loop.description import ModelDescription
from ..loop.step_log import warn_above_progress_bar
from ..loop.task import Batch
from ..recipes.schema import WorkedRecipe
from .curriculum import Curriculum
from .flops import step_attractor_flops
from .grafts import planned_config
from .pretrained import GraftTask
from .worked_data import fit_config_to_data, open_worked_data
from .worked_rows import RowWriter, WorkedRow, as_tensors

logger = logging.getLogger(__name__)

# This share of a batch is other text, on which the model learns to stay silent.
_OTHER_TEXT_SHARE = 0.08
# An example that stands before another, as in a prompt with solved examples, has at most this many steps.
_FEW_SHOT_LENGTH = 6

# The model's mistakes are counted over this many training steps at a time.
_REVIEW_STEPS = 100
# It has learned the task if it then gets at most this share of the steps wrong, and of the answers. The mistakes that
# are left come from the noise of a high learning rate, and the cooldown removes most of them.
_LEARNED_ERRORS = 0.02
# It is stuck if this many reviews in a row have brought neither a longer curriculum nor a tenth fewer mistakes.
_STUCK_REVIEWS = 10
_PROGRESS_SHARE = 0.9
# Below this accuracy in validation, the run says that it has not learned the task.
_GOOD_ACCURACY = 0.95


@dataclass
class _Review:
    """Counts the model's mistakes in training, to tell when it has learned the task or is stuck.

    Checkpoints store these fields by name.

    Attributes:
        step_errors: The sum, over the training steps of this review, of the share of the examples' steps that is wrong.
        answer_errors: The same for their answers.
        length: The curriculum's length at the last review.
        fewest_errors: The lowest mean of both kinds together that any review at that length has found.
        reviews_without_progress: How many reviews in a row have not improved on that.
        verdict: "learned" or "stuck" once the run should end, and until then None.
    """

    step_errors: float = 0.0
    answer_errors: float = 0.0
    length: int = 0
    fewest_errors: float = 0.0
    reviews_without_progress: int = 0
    verdict: str | None = None

    def conclude(self, length: int, longest: int) -> None:
        """Ends a review at the curriculum's `length`, and gives the verdict if there is one."""
        step_errors = self.step_errors / _REVIEW_STEPS
        answer_errors = self.answer_errors / _REVIEW_STEPS
        has_progressed = length > self.length or step_errors + answer_errors < _PROGRESS_SHARE * self.fewest_errors
        if has_progressed:
            self.fewest_errors = step_errors + answer_errors
        self.reviews_without_progress = 0 if has_progressed else self.reviews_without_progress + 1

        is_good = max(step_errors, answer_errors) <= _LEARNED_ERRORS
        if is_good and self.length == longest:
            self.verdict = "learned"
        elif self.reviews_without_progress >= _STUCK_REVIEWS:
            self.verdict = "stuck"
        self.length = length
        self.step_errors = 0.0
        self.answer_errors = 0.0


class WorkedExamplesTask(GraftTask):
    """Trains a steps model on worked examples. `Task` documents the methods.

    Args:
        recipe: The settings of the run.
        accelerator: The device and the processes of the run.
        checkpoint: The folder from which to load the model and the tokenizer, or None for the recipe's own start.

    Raises:
        ValueError: The recipe does not fit this task, the data is faulty, or the backbone's tokenizer does not suit it.
    """

    item_name = "tokens"
    _recipe: WorkedRecipe

    def __init__(self, recipe: WorkedRecipe, accelerator: Accelerator, checkpoint: Path | None) -> None:
        self._recipe = recipe
        self._accelerator = accelerator
        config = worked_config(recipe)
        self._data = open_worked_data(recipe)
        self.fingerprint = self._data.fingerprint
        self.validation_name = self._data.validation_name
        self.tokenizer = load_tokenizer(str(checkpoint)) if checkpoint else self._load_named_tokenizer(config)
        self.tokenizer.chat_template = self.tokenizer.chat_template or PLAIN_CHAT_TEMPLATE
        self._writer = RowWriter(self.tokenizer)
        if checkpoint is None and isinstance(config, StepsConfig):
            fit_config_to_data(config, self._data, self._writer, recipe.model)
        self.model = self._open_model(config, checkpoint)
        self._writer.vocabulary = set(getattr(self.model.config, "step_vocabulary", ()))
        self.model.generation_config.do_sample = False  # A question has one right answer.
        self._first_mistake: str | None = None

    def describe(self) -> ModelDescription:
        """Describes the attractor as all that is trained."""
        attractor = self.model.model.attractor
        return ModelDescription(list(attractor.layers), [], attractor, matrix_decay=0.0, flops=self.flops)

    def start(self, states: list[Any] | None) -> None:
        """Begins the curriculum, or restores it from `states`."""
        longest = self._data.longest
        self._curriculum = Curriculum(min(self._recipe.start_length or longest, longest))
        self._review = _Review()
        self._step = 0
        if states:
            self._curriculum = Curriculum(**states[0]["curriculum"])
            self._review = _Review(**states[0].get("review", {}))
            self._step = states[0]["step"]

    def state(self) -> dict[str, Any]:
        """Returns the curriculum, the review and the step, which are the same in every process."""
        return {"curriculum": asdict(self._curriculum), "review": asdict(self._review), "step": self._step}

    def next_batch(self) -> Batch:
        """Returns this process's rows of the next step. The batch's totals count its rows, steps and answers."""
        all_rows = self._draw_rows()
        while len(all_rows) < self._accelerator.num_processes:  # Every process needs a row.
            all_rows.append(all_rows[0])
        rows = process_share(all_rows)
        size = self._recipe.per_device_train_batch_size
        micro_batches = [self._micro_batch(rows[start : start + size]) for start in range(0, len(rows), size)]
        totals: dict[str, float] = {
            "rows": len(rows),
            "steps": sum(len(row.steps) for row in rows),
            "answers": sum(bool(row.answers) for row in rows),
            "elements": sum(row.num_elements for row in rows),
        }
        return Batch(micro_batches, items=sum(len(row.token_ids) for row in rows), totals=totals)

    def _draw_rows(self) -> list[WorkedRow]:
        """Draws the rows of this step for all processes. They depend only on the seed, the step and the curriculum."""
        recipe = self._recipe
        rng = Random(f"training {recipe.seed} {self._step}")
        examples = self._data.draw(rng, self._curriculum.length)
        short_examples = self._data.draw(rng, min(_FEW_SHOT_LENGTH, self._curriculum.length))
        earlier = next(short_examples)
        # A generator may draw a longer step than any that the model's slots were fitted to.
        num_slots = getattr(self.model.config, "step_slots", None)

        rows: list[WorkedRow] = []
        room = (1 - _OTHER_TEXT_SHARE) * recipe.batch_tokens
        # Another example is added as long as about half of it fits.
        while not rows or room > rows[-1].num_elements / 2:
            row = self._writer.framed(rng, next(examples), earlier)
            rows.append(row._replace(steps={position: step[:num_slots] for position, step in row.steps.items()}))
            room -= row.num_elements

        width = max(row.num_elements for row in rows)
        other_tokens = _OTHER_TEXT_SHARE * recipe.batch_tokens
        num_other_rows = int(other_tokens / width + rng.random())  # Rounding at random keeps the mean share.
        return rows + [self._writer.other_text(rng, width) for _ in range(num_other_rows)]

    def _micro_batch(self, rows: Sequence[WorkedRow]) -> dict[str, Any]:
        """Returns the model's arguments for some rows."""
        tensors = as_tensors(rows, self.model.config.step_slots)
        return {name: tensor.to(self._accelerator.device) for name, tensor in tensors.items()}

    def loss(self, model: nn.Module, micro_batch: dict[str, Any]) -> tuple[Tensor, dict[str, Tensor]]:
        """Returns the summed loss, and how many of the given steps and of the answers the model gets wrong."""
        output = model(**micro_batch)
        has_step = micro_batch["step_ids"][..., 0] != NO_TOKEN
        return output.loss, {
            "wrong_steps": output.is_step_wrong & has_step,
            "wrong_answers": output.is_answer_wrong.any(dim=1),
        }

    def metrics(self, totals: dict[str, float]) -> dict[str, float]:
        """Returns the curriculum's length, and the accuracies when the model is given the right earlier steps."""
        return {
            "length": self._curriculum.length,
            "step_accuracy": 1 - totals["wrong_steps"] / max(1, totals["steps"]),
            "accuracy": 1 - totals["wrong_answers"] / max(1, totals["answers"]),
            "row_tokens": totals["items"] / totals["rows"],
            "row_elements": totals["elements"] / totals["rows"],
        }

    def flops(self, metrics: dict[str, float], masked_too: bool = False) -> float:
        """Returns the FLOPs for one token of text. The count always includes what attention's masks hide."""
        return step_attractor_flops(self.model.model.attractor, metrics["row_tokens"], metrics["row_elements"])

    def observe(self, metrics: dict[str, float]) -> None:
        """Advances the curriculum, and asks the loop to wind down once the task is learned or the model is stuck."""
        self._step += 1
        self._curriculum.advance(metrics["step_accuracy"], self._recipe, self._data.longest)
        review = self._review
        # A run with a budget of FLOPs is compared with another, and so spends all of it.
        if review.verdict or self._recipe.train_flops:
            return
        review.step_errors += 1 - metrics["step_accuracy"]
        review.answer_errors += 1 - metrics["accuracy"]
        if self._step % _REVIEW_STEPS:
            return
        review.conclude(self._curriculum.length, self._data.longest)
        self.should_wind_down = review.verdict is not None
        if review.verdict == "learned":
            logger.info("The model has learned the examples by step %d. The run now cools down, and ends.", self._step)
        elif review.verdict == "stuck":
            warn_above_progress_bar(
                f"The model is stuck: it has not improved for {_STUCK_REVIEWS * _REVIEW_STEPS} training steps, on "
                f"examples of up to {self._curriculum.length} steps. The run now cools down, and ends."
            )

    def validate(self) -> dict[str, float]:
        """Returns the share of the validation questions that the model answers, from the question alone."""
        are_right = self._score_validation()
        scores = {"accuracy": fmean(are_right), "questions": len(are_right), "trained_length": self._curriculum.length}
        for length in self._recipe.eval_lengths or ():
            of_length = list(compress(are_right, (example.num_steps == length for example in self._data.validation)))
            if of_length:
                scores[f"accuracy_at_{length}"] = fmean(of_length)
        return scores

    def _score_validation(self) -> list[bool]:
        """Tells for each validation question whether the model answers it, and notes its first mistake."""
        results = solve_examples(self.model, self.tokenizer, self._data.validation)
        self._first_mistake = next((result.mistake for result in results if result.mistake), None)
        return [result.is_right for result in results]

    def extra_results(self, scores: dict[str, float]) -> dict[str, Any]:
        """Tells the model card what the model was trained for, and tells the user if it has not learned that."""
        has_learned = scores["accuracy"] >= _GOOD_ACCURACY
        if not has_learned:
            logger.warning("%s", self._diagnosis(scores["accuracy"]))
        fields: dict[str, Any] = {"task": self._recipe.task, "has_learned": has_learned}
        # A card may show a question only if this package made it up.
        if self._recipe.data in STORY_GENERATORS:
            example = STORY_GENERATORS[str(self._recipe.data)](Random("card"), 3)
            fields |= {"generator": self._recipe.data, "sample_question": example.question}
        return fields

    def _diagnosis(self, accuracy: float) -> str:
        """Says that the model has not learned the task, what is likely to help, and where it first goes wrong."""
        if self._review.verdict == "learned":
            advice = "It gets its training examples right, so it needs more of them, or more varied ones."
        elif self._review.verdict == "stuck":
            advice = (
                "It got stuck. Each step must follow from its own sentence and the earlier steps alone, by one look-up "
                "or one small calculation. Check that the steps are right, and split a hard one into several."
            )
        else:
            advice = "It ran out of training steps. Raise --max_steps, or go on from this model with --init_from."
        mistake = f" {self._first_mistake}" if self._first_mistake else ""
        return (
            f"The model has not learned the task: it answers {accuracy:.0%} of the validation questions. "
            f"{advice}{mistake}"
        )


def worked_config(recipe: WorkedRecipe) -> GraftConfig:
    """Works out the configuration of the model for worked examples, and checks the recipe against it.

    Args:
        recipe: The settings of the run.

    Returns:
        The configuration, before it is fitted to the data.

    Raises:
        ValueError: The recipe has a field that this task has no use for.
    """
    if recipe.data in STORY_GENERATORS:
        file_fields = ["data_config", "data_split"]
        if not recipe.eval_data:
            file_fields += ["ignore_columns", "input_column", "label_column"]
        for name in file_fields:
            if getattr(recipe, name):
                raise ValueError(f"{name} is for your own files, and {recipe.data} is generated. Leave it out.")
    config = planned_config(recipe)
    if isinstance(config, StepsConfig) and (
        recipe.backbone_training != "frozen" or recipe.fsdp or recipe.torch_compile
    ):
        raise ValueError(
            "Training on worked examples never runs the backbone, and has nothing to shard or compile. Leave out "
            "--backbone_training, --fsdp and --torch_compile."
        )
    return config
