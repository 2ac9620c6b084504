"""Defines the task of labelling sequences: the model reads tokens, and predicts a label wherever there is one.

A label is never fed back as an input, so the model has to work each one out in its hidden state. Training starts
with short sequences and lengthens them by a curriculum. Each step runs the solver for a fixed number of iterations,
which grows with the length.

The built-in tasks, such as following a ball through swapped cups, are generated. Other sequences come from files.

A task gives the training loop its model, its batches and its loss. A recipe holds the settings of a run. Its
`train_solver` is the solver of training steps, which may differ from the one that the saved model uses.
"""

import logging
from dataclasses import asdict
from pathlib import Path
from random import Random
from typing import Any

import torch
from accelerate import Accelerator
from torch import Tensor, nn

from attractor_data.sequences.generators import GENERATORS
from attractor_eval.processes import process_share
from attractor_eval.sequences import check_fits, pad_batch, right_answers, sequence_report
from attractor_hub.sources import load_tokenizer
from modeling_attractor.configuration_common import DecoderConfig
from modeling_attractor.losses import IGNORE_INDEX

from ..loop.description import ModelDescription
from ..loop.task import Batch, Task
from ..recipes.schema import SequenceRecipe
from .curriculum import Curriculum
from .data_sources import DEFAULT_RULES, DataRules, given_validation_name
from .language_kinds import kind_of
from .language_models import PER_TOKEN_STATISTICS, SHAPE_FIELDS, auxiliary_loss_metric, open_model
from .model_configs import config_from_recipe
from .sequence_data import open_sequences

logger = logging.getLogger(__name__)

# These fields of a recipe describe the user's files. The columns also apply to `eval_data`.
_COLUMN_FIELDS = ("input_column", "label_column")
_TRAINING_FILE_FIELDS = ("token_unit", "data_config", "data_split")


class SequenceTask(Task):
    """Trains a causal model on labelled sequences. `Task` documents the methods.

    The sequences of a step depend on the seed, the step and the curriculum, and not on the number of processes.

    Args:
        recipe: The settings of the run.
        accelerator: The device and the processes of the run.
        checkpoint: The folder from which to load the model and the tokenizer, or None for the recipe's own start.
        rules: How the data is read.

    Attributes:
        tokenizer: The model's tokenizer. It is made from the data if nothing else supplies one.

    Raises:
        ValueError: The recipe does not fit its model or its data.
    """

    item_name = "labels"

    def __init__(
        self,
        recipe: SequenceRecipe,
        accelerator: Accelerator,
        checkpoint: Path | None,
        rules: DataRules = DEFAULT_RULES,
    ) -> None:
        self._recipe = recipe
        self._accelerator = accelerator
        config = sequence_config(recipe)

        tokenizer_source = str(checkpoint) if checkpoint else recipe.tokenizer or recipe.init_from
        existing_tokenizer = load_tokenizer(tokenizer_source) if tokenizer_source else None
        self._data = open_sequences(recipe, existing_tokenizer, rules)
        self.tokenizer = self._data.tokenizer
        self.fingerprint = self._data.fingerprint
        if self._data.is_validation_given:
            self.validation_name = given_validation_name(recipe)
        self._check_sizes(config)

        self.model = open_model(recipe, config, self.tokenizer, checkpoint)
        # The kind holds what depends on the architecture: the model's parts, its statistics and its FLOPs.
        self._kind = kind_of(self.model.config)
        self._configure_generation()
        # A user who names a solver other than the default may expect training to use it too.
        model_solver = recipe.model.get("solver", recipe.train_solver)
        if model_solver not in (recipe.train_solver, "anderson"):
            logger.info(
                "Training steps use %s. To take them with %s too, set train_solver.", recipe.train_solver, model_solver
            )

    def _check_sizes(self, config: DecoderConfig) -> None:
        """Raises unless every sequence fits the model's context, and every process gets one in every step."""
        longest = self._data.longest
        for sequences in self._data.validation.values():
            longest = max([longest, *(sequence.length for sequence in sequences)])
        check_fits(longest, config)

        smallest_batch = self._data.draw(self._data.longest, 0)
        processes = self._accelerator.num_processes
        if len(smallest_batch) < processes:
            raise ValueError(f"batch_tokens must hold a longest sequence for each of {processes} processes. Raise it.")

    def _configure_generation(self) -> None:
        """Makes `generate` give one greedy token, which is always a token that can be an answer."""
        generation_config = self.model.generation_config
        generation_config.update(max_new_tokens=1, max_length=None, do_sample=False)
        never_answers = set(range(self.model.config.vocab_size)) - set(self._data.answers)
        generation_config.suppress_tokens = sorted(never_answers) or None

    def describe(self) -> ModelDescription:
        """Tells the training loop which parts the model has, so that it can compile, shard and optimize them."""
        return self._kind.describe(self.model, self._recipe, self.flops)

    def start(self, states: list[Any] | None) -> None:
        """Begins the curriculum, or restores it from `states`."""
        if states:
            self._curriculum = Curriculum(**states[0]["curriculum"])
            self._step: int = states[0]["step"]
            return
        wanted_length = self._recipe.start_length or self._data.longest
        self._curriculum = Curriculum(min(max(wanted_length, self._data.shortest), self._data.longest))
        self._step = 0

    def state(self) -> dict[str, Any]:
        """Returns the curriculum and the step, which are the same in every process."""
        return {"curriculum": asdict(self._curriculum), "step": self._step}

    def next_batch(self) -> Batch:
        """Returns this process's sequences of the next step, with the solver's settings for that step."""
        sequences = self._data.draw(self._curriculum.length, self._step)
        width = max(len(sequence.tokens) for sequence in sequences)
        solver_options = {}
        if _has_attractor(self.model.config):
            # What a token knows moves on by about one position in each iteration.
            solver_options = fixed_iteration_options(self._recipe, needed_iterations=width, step=self._step)

        tokens, labels = pad_batch(process_share(sequences), width)
        tokens = tokens.to(self._accelerator.device)
        labels = labels.to(self._accelerator.device)
        size = self._recipe.per_device_train_batch_size
        micro_batches = [
            {"input_ids": input_ids, "shift_labels": shift_labels, **solver_options}
            for input_ids, shift_labels in zip(tokens.split(size), labels.split(size), strict=True)
        ]
        return Batch(micro_batches, items=int((labels != IGNORE_INDEX).sum()), totals={})

    def loss(self, model: nn.Module, micro_batch: dict[str, Any]) -> tuple[Tensor, dict[str, Tensor]]:
        """Returns the loss summed over the labels, the rows that are right, and the solver's statistics."""
        # The model divides its loss by `num_items_in_batch`, so 1 leaves the sum.
        output = model(**micro_batch, num_items_in_batch=1)
        labels = micro_batch["shift_labels"]
        is_last_label_right, are_all_labels_right = right_answers(output.logits, labels)
        every_token = torch.ones_like(labels, dtype=torch.bool)
        # The loop sums each of these tensors, so the last two count the rows and the tokens, padding included.
        counts = {
            "accuracy": is_last_label_right,
            "exact_match": are_all_labels_right,
            "rows": every_token[:, 0],
            "tokens": every_token,
        }
        return output.loss, counts | self._kind.token_totals(output, every_token)

    def metrics(self, totals: dict[str, float]) -> dict[str, float]:
        """Returns the curriculum's length, the accuracies over rows, and the solver's statistics over tokens.

        `accuracy` asks for a row's last label to be right, and `exact_match` for all of them. `flops` needs the last
        two figures, which are the mean tokens in a row and the tokens that are read for each label.
        """
        return {
            "length": self._curriculum.length,
            "accuracy": totals["accuracy"] / totals["rows"],
            "exact_match": totals["exact_match"] / totals["rows"],
            **{name: totals[name] / totals["tokens"] for name in PER_TOKEN_STATISTICS if name in totals},
            **auxiliary_loss_metric(totals),
            "row_tokens": totals["tokens"] / totals["rows"],
            "tokens_a_label": totals["tokens"] / totals["items"],
        }

    def flops(self, metrics: dict[str, float], masked_too: bool = False) -> float:
        """Returns the FLOPs for one label, including its share of the tokens that have none.

        With `masked_too`, the half of attention that the causal mask hides is counted as well.
        """
        length = round(metrics["row_tokens"])
        if masked_too:
            length *= 2  # The count assumes that a token attends to half a row.
        return metrics["tokens_a_label"] * self._kind.flops(length, metrics, fixed_iterations=True)

    def observe(self, metrics: dict[str, float]) -> None:
        """Advances the curriculum by the step's accuracy."""
        self._step += 1
        self._curriculum.advance(metrics["accuracy"], self._recipe, self._data.longest)

    def validate(self) -> dict[str, float]:
        """Returns the accuracies over all validation sequences and at each length, and the length trained so far."""
        scores = sequence_report(self.model, self._data.validation, self._recipe.per_device_train_batch_size)
        for length, scores_at_length in scores.pop("by_length").items():
            scores[f"accuracy_at_{length}"] = scores_at_length["accuracy"]
            scores[f"exact_match_at_{length}"] = scores_at_length["exact_match"]
        return scores | {"trained_length": self._curriculum.length}

    def save(self, folder: Path) -> None:
        """Writes the model and its tokenizer into `folder`."""
        self.model.save_pretrained(folder)
        self.tokenizer.save_pretrained(folder)

    def extra_results(self, scores: dict[str, float]) -> dict[str, Any]:
        """Gives the model card a prompt that this model can read, and warns if the curriculum did not finish."""
        self._curriculum.warn_if_short(self._data.longest)
        return {"example_prompt": self._data.example}


def fixed_iteration_options(recipe: SequenceRecipe, needed_iterations: int, step: int) -> dict[str, Any]:
    """Chooses how the solver runs in one training step.

    The step takes the iterations that it needs and a random few more, so that the model cannot learn to count them.

    Args:
        recipe: The settings of the run, with `train_solver`. Its `extra_passes` is the largest surplus of iterations,
            and its `train_solver_max_iter` caps the total.
        needed_iterations: The number of iterations in which the step's sequences can be solved.
        step: The number of steps done, which seeds the surplus together with the run's seed.

    Returns:
        Keyword arguments for the model, which make it solve whole rows for exactly that many iterations.
    """
    iterations = needed_iterations + Random(f"{recipe.seed} {step}").randint(0, recipe.extra_passes)
    if recipe.train_solver_max_iter:
        iterations = min(iterations, recipe.train_solver_max_iter)
    # With a tolerance of 0 no token stops early, and with a block size of 0 all tokens of a row are solved at once.
    return {"solver": recipe.train_solver, "solver_tol": 0, "solver_max_iter": iterations, "solver_block_size": 0}


def sequence_config(recipe: SequenceRecipe) -> DecoderConfig:
    """Works out the configuration of a sequence run's model, and checks the recipe against it.

    Args:
        recipe: The settings of the run.

    Returns:
        The configuration. The tokenizer may still change its `vocab_size`.

    Raises:
        ValueError: The recipe cannot train this model, or has a field that does not apply to its data.
    """
    generator = GENERATORS.get(str(recipe.data))
    if generator is not None:
        if recipe.max_length is None:
            raise ValueError(f"{recipe.data} can be of any length. Say how long with --max_length N.")
        _refuse_file_fields(recipe)
    # The class attribute is the field's default, so this asks whether the user set a unit.
    if (recipe.tokenizer or recipe.init_from) and recipe.token_unit != SequenceRecipe.token_unit:
        raise ValueError("token_unit shapes a new tokenizer, and this run is given one. Leave it out.")

    config = config_from_recipe(recipe, SHAPE_FIELDS)
    if generator is not None:
        longest = max([recipe.max_length or 0, *(recipe.eval_lengths or ())])
        # `opening` is the number of words that come before a sequence's first step.
        check_fits(longest + generator.opening, config)
    if _has_attractor(config):
        if config.solver_max_iter == 0:
            raise ValueError(
                "With solver_max_iter=0 the attractor would never run. Set num_attractor_layers=0 instead."
            )
        config.solver_settings(recipe.train_solver)  # This refuses a solver that is not registered.
    kind_of(config)  # This refuses a block or a loss that is not registered.
    return config


def _refuse_file_fields(recipe: SequenceRecipe) -> None:
    """Raises `ValueError` if `recipe`, whose data is generated, sets a field that only files have a use for."""
    useless_fields = _TRAINING_FILE_FIELDS if recipe.eval_data else _TRAINING_FILE_FIELDS + _COLUMN_FIELDS
    for name in sorted(useless_fields):
        if getattr(recipe, name) != getattr(SequenceRecipe, name):
            raise ValueError(f"{name} is for your own files, and {recipe.data} is generated. Leave it out.")


def _has_attractor(config: DecoderConfig) -> bool:
    """Tells whether the model solves for a fixed point, which a baseline does not."""
    return bool(getattr(config, "num_attractor_layers", 0))
