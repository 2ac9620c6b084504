"""Deferred refinement: draft tokens from the proposal or a few passes, then solve them together.

The passes of a solve are then shared between tokens. transformers' assisted generation keeps the drafts that the solved
model agrees with. A proposal does not depend on the attractor, so that check need not run the backbone again.
"""

from copy import copy
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn import functional as F
from transformers import GenerationConfig, LogitsProcessorList
from transformers.cache_utils import Cache
from transformers.generation.candidate_generator import CandidateGenerator

from .layers import project

_FIRST_RUN = 4
_LEAD_OF_A_PROPOSAL, _LEAD_AFTER_A_PASS = 0.2, 0.05  # the fastest on a tiny model trained with the proposal loss


class Drafted(NamedTuple):
    """The backbone's work on the tokens of a call."""

    proposal: Tensor
    cache_layers: list[Any]  # the backbone's, with those tokens in them

    def fill(self, cache: Cache) -> Tensor:
        cache.layers[: len(self.cache_layers)] = self.cache_layers
        return self.proposal


def draft_passes(config: Any, exit_layer: int) -> int:
    """Layers are counted as if the loop were written out."""
    backbone, each_pass = config.num_backbone_layers, config.num_attractor_layers
    if not (backbone and each_pass) or config.get_text_config() is not config:
        raise ValueError("assistant_early_exit needs an attractor on a backbone of our own. Leave it out.")
    passes, rest = divmod(exit_layer - backbone, each_pass)
    if passes < 0 or rest:
        raise ValueError(
            f"assistant_early_exit is {exit_layer}. Use {backbone} to draft from the proposal, "
            f"{backbone + each_pass} to draft from one pass, and so on."
        )
    return passes


class Drafter(CandidateGenerator):
    requires_model_outputs = True

    def __init__(self, model: Any, generation: GenerationConfig, processors: LogitsProcessorList, cache: Cache) -> None:
        if cache.is_compileable:
            raise ValueError("assistant_early_exit cannot take drafts back from a static cache. Use the default one.")
        self._model, self._generation, self._processors = model, generation, processors
        self._passes = draft_passes(model.config, generation.assistant_early_exit)
        usual = _LEAD_AFTER_A_PASS if self._passes else _LEAD_OF_A_PROPOSAL
        asked = generation.assistant_confidence_threshold
        self._least_lead = usual if asked is None else asked
        self.num_drafting_tokens = generation.num_assistant_tokens
        self._allowed = min(_FIRST_RUN, self.num_drafting_tokens)
        self.model_kwargs_overrides: dict[str, Drafted] = {}

    def get_candidates(
        self, input_ids: Tensor, model_kwargs: dict[str, Any], is_first_iteration: bool, **_: Any
    ) -> tuple[Tensor, Tensor | None]:
        if is_first_iteration:  # the prompt is solved together as it is
            return input_ids, None
        most = min(self._allowed, self._generation.max_length - input_ids.shape[1] - 1)
        # A dynamic layer replaces its tensors as it grows, so the real cache stays as it is.
        cache = copy(model_kwargs["cache"])
        cache.layers = [copy(layer) for layer in cache.layers]
        inputs, proposals, scores = model_kwargs | {"cache": cache}, [], list[Tensor]()
        while True:
            is_last = len(scores) == most
            output = self._forward(input_ids, inputs, 0 if is_last else self._passes)
            proposals.append(output.hidden_states[-2])
            if is_last:
                break
            logits = project(self._model.lm_head, output.last_hidden_state)[:, -1]
            score = self._processors(input_ids, logits.to(input_ids.device, torch.float32))
            if (token := self._choose(score)) is None:
                break
            input_ids, inputs = torch.cat([input_ids, token], dim=1), _one_token_on(inputs)
            scores.append(score)
        if not (self._generation.output_hidden_states or self._generation.output_attentions):
            backbone = cache.layers[: self._model.config.num_backbone_layers]
            self.model_kwargs_overrides = {"drafted": Drafted(torch.cat(proposals, dim=1), backbone)}
        return input_ids, torch.stack(scores, dim=1) if scores else None

    def update_candidate_strategy(self, input_ids: Tensor, scores: Tensor, num_matches: int) -> None:
        """A wrong draft wastes all that follow it, so runs grow only while they are accepted."""
        allowed = self._allowed + 2 if num_matches == scores.shape[1] - 1 else self._allowed // 2
        self._allowed = min(max(allowed, 1), self.num_drafting_tokens)

    def _forward(self, input_ids: Tensor, inputs: dict[str, Any], passes: int) -> Any:
        prepared = self._model.prepare_inputs_for_generation(input_ids, next_sequence_length=1, **inputs)
        prepared.pop("logits_to_keep", None)
        draft = {"solver_tol": 0, "solver_max_iter": passes, "output_hidden_states": True, "return_dict": True}
        return self._model.model(**prepared | draft)

    def _choose(self, score: Tensor) -> Tensor | None:
        """None where greedy search is a close call: solving now costs less than drafting on from a wrong token."""
        if self._generation.do_sample:
            return torch.multinomial(score.softmax(dim=-1), 1)
        best = score.topk(2)
        lead = 1 - float(best.values.diff().exp())
        return best.indices[:, :1] if lead >= self._least_lead else None


def _one_token_on(inputs: dict[str, Any]) -> dict[str, Any]:
    longer = dict(inputs)
    if (mask := inputs.get("attention_mask")) is not None:
        longer["attention_mask"] = F.pad(mask, (0, 1), value=1)
    if (positions := inputs.get("position_ids")) is not None:
        longer["position_ids"] = torch.cat([positions, positions[:, -1:] + 1], dim=1)
    return longer
