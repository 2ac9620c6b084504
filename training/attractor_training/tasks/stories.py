"""Defines the task of the web of lies: "Ann lies. Bo says Ann lies. Does Bo tell the truth?"

An attractor on a pretrained backbone learns to track who is honest, and to give the answer through the backbone's
own output layer. Beside the loss on the answer, up to three extra losses teach it inside the story:

- `token_labels` teaches whether the person who was just named is honest.
- `token_bits` teaches a hash of that person's name, by which later sentences look the person up.
- `output_gate` teaches where the attractor should speak, which means to affect the next token's logits, so that it
  leaves all other text to the backbone.

A curriculum lengthens the stories, after a few *easy levels* with few names. The run may end with *polishing*: more
wordings, more long chains, and a heavier weight on `token_labels` and `output_gate`. `story_data.py` writes the
stories. A task gives the training loop its model, its batches and its loss, and a recipe holds the settings of a run.
"""

import math
from collections.abc import Sequence
from dataclasses import asdict
from itertools import islice
from pathlib import Path
from typing import Any

import torch
from accelerate import Accelerator
from torch import Tensor, nn
from torch.nn.utils.rnn import pad_sequence

from attractor_data.files.cache import hash_values
from attractor_data.files.splits import open_eval_data
from attractor_data.sequences.liars import LIARS, stories
from attractor_data.text.corpus import open_corpus
from attractor_data.text.random_access import Corpus
from attractor_data.tokenization.default_templates import PLAIN_CHAT_TEMPLATE
from attractor_eval.answers import answers, has_question
from attractor_eval.processes import on_main_process, process_share
from attractor_eval.stories import story_accuracy
from attractor_hub.sources import load_tokenizer
from modeling_attractor.configuration_attractor_graft import GraftConfig
from modeling_attractor.losses import IGNORE_INDEX, OUTPUT_GATE, TOKEN_BITS, TOKEN_LABELS

from ..loop.description import ModelDescription
from ..loop.task import Batch
from ..recipes.schema import StoryRecipe
from .curriculum import Curriculum
from .data_sources import given_validation_name
from .flops import graft_flops, solve_flops
from .grafts import planned_config
from .language_kinds import kind_of
from .language_models import PER_TOKEN_STATISTICS
from .pretrained import GraftTask
from .sequences import fixed_iteration_options, refuse_file_fields
from .story_attention import initialize_story_attention
from .story_data import EASY_LEVELS, StoryData, StoryRow

# With `early_exit`, the backbone runs only as far as the attractor reads it, and its output layer is much of a step's
# cost. So the answers are then scored only in one of this many steps, which is called a spoken step.
_STEPS_PER_SPOKEN_STEP = 8
# A chain is a series of statements, its links, in which each is about the speaker of the one before. For each link,
# one iteration finds the person, and one carries the truth to the end of the sentence.
_ITERATIONS_PER_LINK = 2


class StoryTask(GraftTask):
    """Trains an attractor on a pretrained backbone on generated stories of liars. `Task` documents the methods.

    Args:
        recipe: The settings of the run.
        accelerator: The device and the processes of the run.
        checkpoint: The folder from which to load the model and the tokenizer, or None for the recipe's own start.

    Raises:
        ValueError: The recipe does not fit this task, or the backbone's tokenizer does not suit it.
    """

    item_name = "tokens"
    _recipe: StoryRecipe

    def __init__(self, recipe: StoryRecipe, accelerator: Accelerator, checkpoint: Path | None) -> None:
        self._recipe = recipe
        self._accelerator = accelerator
        config = story_config(recipe)
        self.tokenizer = load_tokenizer(str(checkpoint)) if checkpoint else self._load_named_tokenizer(config)
        self.tokenizer.chat_template = self.tokenizer.chat_template or PLAIN_CHAT_TEMPLATE
        self.model = self._open_model(config, checkpoint)
        self.model.generation_config.do_sample = False  # A question has one right answer.

        embeddings = self.model.get_input_embeddings().weight
        self._data = StoryData(recipe, self.tokenizer, embeddings, has_gate=OUTPUT_GATE in (config.extra_losses or {}))
        # The kind holds what depends on the architecture, such as the model's parts and its statistics.
        self._kind = kind_of(self.model.config, recipe)
        # `layers_read` is the depth of the last backbone layer whose output the attractor reads.
        self._exits_early = recipe.early_exit and config.layers_read < config.get_text_config().num_hidden_layers
        self._steps_per_spoken_step = _STEPS_PER_SPOKEN_STEP if self._exits_early else 1

        self._given_questions = _read_given_questions(recipe)
        # By the fingerprint, a resumed run notices that its data has changed.
        if self._given_questions:
            self.fingerprint = f"{LIARS}-{hash_values(self._given_questions)}"
            self.validation_name = given_validation_name(recipe)
        else:
            self.fingerprint = LIARS
            self.validation_name = "generated stories with held-out names"
        # A new model starts with attention that already looks at nearby words and looks names up.
        if checkpoint is None and not recipe.init_from:
            initialize_story_attention(self.model)

    def describe(self) -> ModelDescription:
        """Tells the training loop which parts the model has, so that it can compile, shard and optimize them."""
        return self._kind.describe(self.model, self._recipe, self.flops)

    def start(self, states: list[Any] | None) -> None:
        """Begins the curriculum, or restores it from `states`."""
        recipe = self._recipe
        if recipe.start_length:
            self._curriculum = Curriculum(min(recipe.start_length, recipe.max_length), easy_levels=len(EASY_LEVELS))
        else:
            self._curriculum = Curriculum(recipe.max_length)
        self._step = 0
        self._level_began = 0.0  # This is the share of the run that was done when the current level began.
        self._polishes = False
        if states:
            self._restore(states[0])

    def _restore(self, state: dict[str, Any]) -> None:
        """Restores the curriculum, the step and the phase of the run from what `state` returned."""
        self._curriculum = Curriculum(**state["curriculum"])
        self._step = state["step"]
        self._level_began = state["level_began"]
        self._polishes = state.get("polishes", False)
        if self._trains_whole_backbone:
            self._data.token_codes = state["token_codes"]

    def state(self) -> dict[str, Any]:
        """Returns the curriculum and the step, which are the same in every process."""
        state = {
            "curriculum": asdict(self._curriculum),
            "step": self._step,
            "level_began": self._level_began,
            "polishes": self._polishes,
        }
        if self._trains_whole_backbone:
            # The codes that hash names came from embeddings that training has changed, so they cannot be made again.
            state["token_codes"] = self._data.token_codes
        return state

    def next_batch(self) -> Batch:
        """Returns this process's rows of the next step, with enough solver iterations for the step's longest chain.

        The batch's totals count its rows, its questions, and as `spoken` the tokens after which an answer is due.
        """
        recipe = self._recipe
        all_rows = self._data.draw(self._curriculum, self._step, self._polishes)
        while len(all_rows) < self._accelerator.num_processes:  # Every process needs a row.
            all_rows.append(all_rows[0])
        needed_iterations = _ITERATIONS_PER_LINK * max(row.depth for row in all_rows)
        options = fixed_iteration_options(recipe, needed_iterations, self._step) | {"early_exit": recipe.early_exit}

        rows = process_share(all_rows)
        scores_answers = self._step % self._steps_per_spoken_step == 0
        size = recipe.per_device_train_batch_size
        micro_batches = [
            self._micro_batch(rows[start : start + size], scores_answers) | options
            for start in range(0, len(rows), size)
        ]
        totals: dict[str, float] = {
            "rows": len(rows),
            "questions": sum(len(row.questions) for row in rows),
            "spoken": sum(sum(row.is_spoken) for row in rows),
        }
        return Batch(micro_batches, items=sum(len(row.tokens) for row in rows), totals=totals)

    def _micro_batch(self, rows: Sequence[StoryRow], scores_answers: bool) -> dict[str, Any]:
        """Makes the model's inputs and labels, and `questions`, which is 1 at a question mark and 0 at other tokens.

        A row's `spoken` holds the next token wherever an answer is due. Unless `scores_answers` is set, those labels
        are dropped, and only the extra losses train this step.
        """
        extra_labels = {
            TOKEN_LABELS: [row.truths for row in rows],
            TOKEN_BITS: [row.hashes for row in rows],
            OUTPUT_GATE: [row.is_spoken for row in rows],
        }
        next_tokens = [row.spoken if scores_answers else [IGNORE_INDEX] * len(row.spoken) for row in rows]
        used_losses = self.model.config.extra_losses
        return {
            "input_ids": self._padded([row.tokens for row in rows], padding=0),
            "shift_labels": self._padded(next_tokens),
            "extra_labels": {
                name: self._padded(labels) for name, labels in extra_labels.items() if name in used_losses
            },
            "questions": self._padded([row.is_question_mark for row in rows]),
        }

    def _padded(self, rows: list[list[int]], padding: int = IGNORE_INDEX) -> Tensor:
        """Pads rows on the right, where a causal model needs no mask, and moves them to the device."""
        padded = pad_sequence([torch.tensor(row) for row in rows], batch_first=True, padding_value=padding)
        return padded.to(self._accelerator.device)

    def loss(self, model: nn.Module, micro_batch: dict[str, Any]) -> tuple[Tensor, dict[str, Tensor]]:
        """Returns the sum of all losses, the questions that the attractor got right, and the solver's statistics.

        A question counts as right if the head of `token_labels` is right at its question mark. So the accuracy is known
        even in a step that does not run the output layer.
        """
        self._disable_frozen_dropout()
        inputs = dict(micro_batch)
        questions = inputs.pop("questions")
        # The model divides its loss by `num_items_in_batch`, so 1 leaves the sum.
        output = model(**inputs, skip_logits=True, num_items_in_batch=1)
        # Of two classes, the right one is the likelier exactly if its loss is below ln 2.
        is_right = output.extra_losses[TOKEN_LABELS].detach() < math.log(2)
        is_token = questions != IGNORE_INDEX

        totals = self._kind.token_totals(output, is_token)
        # The logged loss has no polishing weight, or the start of polishing would look like divergence.
        totals["loss"] = output.loss.detach()
        totals["accuracy"] = is_right & (questions == 1)
        if self._polishes:
            return output.loss + self._polishing_loss(output.extra_losses, is_right), totals
        return output.loss, totals

    def _polishing_loss(self, losses: dict[str, Tensor], is_right: Tensor) -> Tensor:
        """Returns what to add to the loss, so that `token_labels` and `output_gate` count `polish_weight` times.

        Early in a run, a large weight on the labels would keep attention from learning to look names up. Later, a small
        one lets the model's belief about who is honest fade along a chain. The extra weight on labels ends with a row's
        first mistake, because what follows from a mistake is noise, and would teach the model to hedge.
        """
        weights = self.model.config.extra_losses
        is_wrong = (~is_right).long()
        has_no_earlier_mistake = is_wrong.cumsum(1) == is_wrong
        label_losses = weights[TOKEN_LABELS] * losses[TOKEN_LABELS] * has_no_earlier_mistake
        gate_losses = weights.get(OUTPUT_GATE, 0) * losses.get(OUTPUT_GATE, 0)
        return (self._recipe.polish_weight - 1) * (label_losses + gate_losses).sum()

    def metrics(self, totals: dict[str, float]) -> dict[str, float]:
        """Returns the curriculum's level, the accuracy over questions, and the solver's statistics over tokens."""
        return {
            "length": self._curriculum.length,
            "easy_levels": self._curriculum.easy_levels,
            "accuracy": totals["accuracy"] / totals["questions"],
            **{name: totals[name] / totals["items"] for name in PER_TOKEN_STATISTICS if name in totals},
            "row_tokens": totals["items"] / totals["rows"],
            # `flops` needs the share of tokens for which the output layer runs. This is its mean over the steps.
            "spoken_share": totals["spoken"] / totals["items"] / self._steps_per_spoken_step,
        }

    def flops(self, metrics: dict[str, float], masked_too: bool = False) -> float:
        """Returns the FLOPs for one token. With `masked_too`, they include what the causal mask hides of attention."""
        length = round(metrics["row_tokens"])
        if masked_too:
            length *= 2  # The count assumes that a token attends to half a row.
        flops = graft_flops(self.model, length, self._exits_early, metrics["spoken_share"])
        attractor = self.model.model.attractor
        if attractor is not None:
            iterations = metrics["solver_iterations"]
            adjoint_iterations = metrics.get("adjoint_iterations", 0)
            flops += solve_flops(attractor, length, iterations, adjoint_iterations, reuses_last_iteration=True)
        return flops

    def observe(self, metrics: dict[str, float]) -> None:
        """Advances the curriculum, and begins polishing when the run has come that far.

        `run_share` is the share of the run that is done. The last `polish_ratio` of the run is polishing, and no level
        of the curriculum may take more than `level_ratio` of the run.
        """
        recipe = self._recipe
        run_share = metrics["run_share"]
        self._step += 1
        self._polishes = recipe.polish_ratio > 0 and run_share >= 1 - recipe.polish_ratio
        is_level_overdue = run_share - self._level_began >= recipe.level_ratio
        self._curriculum.advance(metrics["accuracy"], recipe, recipe.max_length, is_level_overdue)
        if self._curriculum.steps_at_length == 0:
            self._level_began = run_share

    def validate(self) -> dict[str, float]:
        """Returns the accuracy on the user's questions if there are any, and else on generated stories."""
        if self._given_questions:
            # Cutting each answer off at its first mistake gives the same exact match sooner.
            results = answers(self.model, self.tokenizer, self._given_questions, until_wrong=True)
            scores = {"accuracy": results["exact_match"], "questions": results["n"]}
        else:
            scores = self._score_generated_stories()
        return scores | {"trained_length": self._curriculum.length}

    def _score_generated_stories(self) -> dict[str, float]:
        """Returns the accuracy at each validation length and their mean, on stories whose names are held out."""
        recipe = self._recipe
        by_length = {}
        for length in sorted(recipe.eval_lengths or [recipe.max_length]):
            asked = stories(recipe.eval_sequences, length, seed="validation", words=self._data.words)
            by_length[f"accuracy_at_{length}"] = story_accuracy(self.model, self.tokenizer, asked, recipe.reasoning)
        return {"accuracy": sum(by_length.values()) / len(by_length), **by_length}

    def extra_results(self) -> dict[str, Any]:
        """Tells the model card what the model was trained for, and warns if the curriculum did not finish."""
        self._curriculum.warn_if_short(self._recipe.max_length)
        return {"task": LIARS}


def story_config(recipe: StoryRecipe) -> GraftConfig:
    """Works out the configuration of the model for the web of lies, and checks the recipe against it.

    Args:
        recipe: The settings of the run.

    Returns:
        The configuration.

    Raises:
        ValueError: The recipe names data of its own, lacks the loss `token_labels`, or cannot train this model.
    """
    if recipe.data != LIARS:
        raise ValueError("This recipe makes its own stories. Leave out --data, or use the recipe pretrained.")
    refuse_file_fields(recipe)
    config = planned_config(recipe)
    if TOKEN_LABELS not in (config.extra_losses or {}):
        raise ValueError(f"The curriculum follows the loss {TOKEN_LABELS}. Keep it in extra_losses.")
    config.solver_settings(recipe.train_solver)  # This refuses a solver that is not registered.
    kind_of(config, recipe)  # This refuses a block or a loss that is not registered.
    return config


def _read_given_questions(recipe: StoryRecipe) -> list[str]:
    """Reads up to `eval_sequences` questions with their answers from `eval_data`, if the recipe names any."""
    source = recipe.eval_data
    if not source:
        return []

    def open_split(split: str) -> Corpus:
        return open_corpus(
            source,
            split=split,
            encoding=recipe.encoding,
            once=on_main_process,
            input_column=recipe.input_column,
            label_column=recipe.label_column,
            ignore_columns=recipe.ignore_columns,
        )

    corpus = open_eval_data(open_split)
    questions = list(islice(filter(has_question, corpus), recipe.eval_sequences))
    if not questions:
        raise ValueError(
            f"{source} has no questions with answers. `attractor stories` writes a file of the right form."
        )
    return questions
