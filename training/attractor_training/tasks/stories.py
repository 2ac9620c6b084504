"""The web of lies on a pretrained model: it learns to track who is honest, and to say so through the backbone."""

import math
from collections.abc import Sequence
from dataclasses import asdict
from itertools import islice
from pathlib import Path
from random import Random
from typing import Any

import torch
from accelerate import Accelerator
from torch import Tensor, nn
from torch.nn.utils.rnn import pad_sequence

from attractor_data.files.cache import key_of
from attractor_data.files.splits import open_eval_data
from attractor_data.sequences.liars import LIARS, stories
from attractor_data.text.corpus import open_corpus
from attractor_data.tokenization.default_templates import PLAIN_CHAT_TEMPLATE
from attractor_eval.answers import answers, has_question
from attractor_eval.processes import on_main_process, own_share
from attractor_eval.stories import story_accuracy
from attractor_hub.sources import load_tokenizer
from modeling_attractor.attention import BIAS_SCALE, AttractorAttention
from modeling_attractor.configuration_attractor_graft import GraftConfig
from modeling_attractor.configuration_common import SLIDING
from modeling_attractor.losses import IGNORE_INDEX, OUTPUT_GATE, TOKEN_BITS, TOKEN_LABELS

from ..loop.description import ModelDescription
from ..loop.task import Batch, validation_source
from ..recipes.schema import StoryRecipe
from .curriculum import Curriculum
from .flops import graft_flops, solve_flops
from .grafts import planned_config
from .language_kinds import kind_of
from .language_models import TOKEN_MEANS
from .pretrained import GraftTask
from .sequences import refuse_file_fields
from .story_data import EASY_LEVELS, Row, StoryData

_SPEAKS_EVERY = 8  # steps, while the backbone exits early: its output layer is then much of the cost
_SHARPNESS, _SENTENCE, _OWN_MATCH = 3.5, 4, 10
_PASSES_A_LINK = 2  # one finds the person, and one carries the truth to the sentence's end


def story_config(recipe: StoryRecipe) -> GraftConfig:
    if recipe.data != LIARS:
        raise ValueError("This recipe makes its own stories. Leave out --data, or use the recipe pretrained.")
    refuse_file_fields(recipe)
    config = planned_config(recipe)
    if TOKEN_LABELS not in (config.extra_losses or {}):
        raise ValueError(f"The curriculum follows the loss {TOKEN_LABELS}. Keep it in extra_losses.")
    config.solver_settings(recipe.train_solver)
    kind_of(config, recipe)  # refuses a block or a loss that is not registered
    return config


def _given_questions(recipe: StoryRecipe) -> list[str]:
    """Reads up to `eval_sequences` questions with their answers from `eval_data`, if the recipe names any."""
    source = recipe.eval_data
    if not source:
        return []
    columns: dict[str, Any] = {"input_column": recipe.input_column, "label_column": recipe.label_column}
    corpus = open_eval_data(
        lambda split: open_corpus(source, split=split, encoding=recipe.encoding, once=on_main_process, **columns)
    )
    questions = list(islice(filter(has_question, corpus), recipe.eval_sequences))
    if not questions:
        raise ValueError(
            f"{source} has no questions with answers. `attractor stories` writes a file of the right form."
        )
    return questions


def _start_look_up(layer: AttractorAttention, losses: nn.ModuleDict) -> None:
    """The first head compares what the names' hashes are read from, and copies what it finds."""
    width = layer.head_dim
    if layer.q_norm is not None:
        layer.q_norm.weight.fill_(_SHARPNESS)
    layer.k_proj.weight[:width] = layer.q_proj.weight[:width]
    if TOKEN_BITS in losses:
        read = losses.get_submodule(TOKEN_BITS).get_parameter("head.weight")[:width]
        layer.q_proj.weight[: len(read)] = layer.k_proj.weight[: len(read)] = read
    layer.o_proj.weight[:, :width] = layer.v_proj.weight[:width].T


@torch.no_grad()
def _start_attention(model: Any) -> None:
    """The first layer's heads each look at one of the last few tokens, and those of other windows fade.

    With no window, one head looks names up and the rest fade. All start firm: short stories would teach too little
    of that, and the many tokens of a long one would drown what is sought.
    """
    for layer in (module for module in model.modules() if isinstance(module, AttractorAttention)):
        slides = model.config.type_of_layers()[layer.layer_idx] == SLIDING
        if not slides:
            _start_look_up(layer, model.model.attractor_losses)
        if layer.distance_bias is not None:
            distances, heads = torch.meshgrid(*map(torch.arange, layer.distance_bias.weight.shape), indexing="ij")
            fading = distances * 0.5**heads if slides else 0.7 * (distances - _SENTENCE).clamp_min(0) * (heads > 0)
            scores = 4.0 * (distances == heads + 1) if layer.layer_idx == 0 else -fading
            scores[0, 0] -= 0 if slides else _OWN_MATCH
            layer.distance_bias.weight.copy_(scores / BIAS_SCALE)


class StoryTask(GraftTask):
    item_name, fingerprint, validation_name = "tokens", LIARS, "generated stories with held-out names"
    _recipe: StoryRecipe

    def __init__(self, recipe: StoryRecipe, accelerator: Accelerator, checkpoint: Path | None) -> None:
        self._recipe, self._accelerator = recipe, accelerator
        config = story_config(recipe)
        self.tokenizer = load_tokenizer(str(checkpoint)) if checkpoint else self._given_tokenizer(config)
        self.tokenizer.chat_template = self.tokenizer.chat_template or PLAIN_CHAT_TEMPLATE
        self.model = self._open_model(config, checkpoint)
        self.model.generation_config.do_sample = False  # a question has one answer
        table = self.model.get_input_embeddings().weight
        self._data = StoryData(recipe, self.tokenizer, table, OUTPUT_GATE in (config.extra_losses or {}))
        self._kind = kind_of(self.model.config, recipe)
        self._exits_early = recipe.early_exit and config.layers_read < config.get_text_config().num_hidden_layers
        self._speaks_every = _SPEAKS_EVERY if self._exits_early else 1
        self._questions = _given_questions(recipe)
        if self._questions:
            self.validation_name = validation_source(recipe)
            self.fingerprint = f"{LIARS}-{key_of(self._questions)}"
        if not (checkpoint or recipe.init_from):
            _start_attention(self.model)

    def describe(self) -> ModelDescription:
        return self._kind.describe(self.model, self._recipe, self.flops)

    def start(self, states: list[Any] | None) -> None:
        recipe = self._recipe
        first = Curriculum(min(recipe.start_length or recipe.max_length, recipe.max_length))
        first.easy_levels = len(EASY_LEVELS) * bool(recipe.start_length)
        self._curriculum = Curriculum(**states[0]["curriculum"]) if states else first
        self._step: int = states[0]["step"] if states else 0
        self._level_began: float = states[0]["level_began"] if states else 0.0
        self._polishes: bool = states[0].get("polishes", False) if states else False
        if states and self._trains_all:  # the embeddings that they came from have moved since
            self._data.token_codes = states[0]["token_codes"]

    def state(self) -> dict[str, Any]:
        state = {"curriculum": asdict(self._curriculum), "step": self._step, "level_began": self._level_began}
        state["polishes"] = self._polishes
        return state | ({"token_codes": self._data.token_codes} if self._trains_all else {})

    def next_batch(self) -> Batch:
        recipe, rows = self._recipe, self._data.draw(self._curriculum, self._step, self._polishes)
        rows += rows[:1] * (self._accelerator.num_processes - len(rows))  # each needs one
        # The random surplus keeps the model from counting.
        passes = _PASSES_A_LINK * max(row.depth for row in rows)
        passes += Random(f"{recipe.seed} {self._step}").randint(0, recipe.extra_passes)
        options = {"solver": recipe.train_solver, "solver_tol": 0, "solver_block_size": 0}
        options |= {"solver_max_iter": min(passes, recipe.train_solver_max_iter or passes)}
        options |= {"early_exit": recipe.early_exit}
        own, size = own_share(rows), recipe.per_device_train_batch_size
        speaks = self._step % self._speaks_every == 0
        parts = (own[first : first + size] for first in range(0, len(own), size))
        micro_batches = [self._stacked(part, speaks) | options for part in parts]
        counts = {"rows": len(own), "questions": sum(len(row.questions) for row in own)}
        counts |= {"spoken": sum(label != IGNORE_INDEX for row in own for label in row.spoken)}
        return Batch(micro_batches, sum(len(row.tokens) for row in own), dict(counts))

    def _stacked(self, rows: Sequence[Row], speaks: bool) -> dict[str, Any]:
        """Padded on the right, where a causal model needs no mask."""

        def stack(lists: list[list[int]], padding: int = IGNORE_INDEX) -> Tensor:
            return pad_sequence(list(map(torch.tensor, lists)), True, padding).to(self._accelerator.device)

        labels = {
            TOKEN_LABELS: stack([row.truths for row in rows]),
            TOKEN_BITS: stack([row.hashes for row in rows]),
            OUTPUT_GATE: stack([[int(label != IGNORE_INDEX) for label in row.spoken] for row in rows]),
        }
        return {
            "input_ids": stack([row.tokens for row in rows], 0),
            "shift_labels": stack([row.spoken if speaks else [IGNORE_INDEX] * len(row.spoken) for row in rows]),
            "extra_labels": {name: labels[name] for name in labels if name in self.model.config.extra_losses},
            "questions": stack([[int(at in row.questions) for at in range(len(row.tokens))] for row in rows]),
        }

    def loss(self, model: nn.Module, micro_batch: dict[str, Any]) -> tuple[Tensor, dict[str, Tensor]]:
        self._quiet_backbone()
        inputs = dict(micro_batch)
        questions = inputs.pop("questions")
        output = model(**inputs, skip_logits=True, num_items_in_batch=1)
        is_right = output.extra_losses[TOKEN_LABELS].detach() < math.log(2)  # of two classes
        totals = self._kind.token_totals(output, questions != IGNORE_INDEX)
        loss = output.loss + (self._polishing_loss(output.extra_losses, is_right) if self._polishes else 0)
        # The log keeps the plain weights, or the start of polishing would look like divergence.
        return loss, totals | {"loss": output.loss.detach(), "accuracy": is_right & (questions == 1)}

    def _polishing_loss(self, losses: dict[str, Tensor], is_right: Tensor) -> Tensor:
        """Early on, heavy labels would keep look-ups from appearing. Later, light ones let a verdict fade in a chain.

        It ends with a row's first mistake: what follows from that is noise, and would teach the model to hedge.
        """
        is_wrong, weights = (~is_right).long(), self.model.config.extra_losses
        added = weights[TOKEN_LABELS] * losses[TOKEN_LABELS] * (is_wrong.cumsum(1) == is_wrong)
        added = added + weights.get(OUTPUT_GATE, 0) * losses.get(OUTPUT_GATE, 0)
        return (self._recipe.polish_weight - 1) * added.sum()

    def metrics(self, totals: dict[str, float]) -> dict[str, float]:
        return {
            "length": self._curriculum.length,
            "easy_levels": self._curriculum.easy_levels,
            "accuracy": totals["accuracy"] / totals["questions"],
            **{name: totals[name] / totals["items"] for name in TOKEN_MEANS if name in totals},
            "row_tokens": totals["items"] / totals["rows"],
            "spoken_share": totals["spoken"] / totals["items"] / self._speaks_every,  # on average, for the FLOPs
        }

    def flops(self, metrics: dict[str, float], masked_too: bool = False) -> float:
        length, attractor = round(metrics["row_tokens"]) * (2 if masked_too else 1), self.model.model.attractor
        once = graft_flops(self.model, length, self._exits_early, metrics["spoken_share"])
        return once + (
            0 if attractor is None else solve_flops(attractor, length, metrics["solver_iterations"], 0, True)
        )

    def observe(self, metrics: dict[str, float]) -> None:
        self._step += 1
        self._polishes = self._recipe.polish_ratio > 0 and metrics["run_share"] >= 1 - self._recipe.polish_ratio
        overdue = metrics["run_share"] - self._level_began >= self._recipe.level_ratio
        self._curriculum.advance(metrics["accuracy"], self._recipe, self._recipe.max_length, overdue)
        self._level_began = self._level_began if self._curriculum.steps_at_length else metrics["run_share"]

    def validate(self) -> dict[str, float]:
        recipe, scores = self._recipe, {}
        if self._questions:
            results = answers(self.model, self.tokenizer, self._questions, until_wrong=True)
            return {
                "accuracy": results["exact_match"],
                "questions": results["n"],
                "trained_length": self._curriculum.length,
            }
        for length in sorted(recipe.eval_lengths or [recipe.max_length]):
            asked = stories(recipe.eval_sequences, length, seed="validation", words=self._data.words)
            scores[f"accuracy_at_{length}"] = story_accuracy(self.model, self.tokenizer, asked, recipe.reasoning)
        return {"accuracy": sum(scores.values()) / len(scores), **scores, "trained_length": self._curriculum.length}

    def facts(self) -> dict[str, Any]:
        self._curriculum.warn_if_short(self._recipe.max_length)
        return {"task": LIARS}
