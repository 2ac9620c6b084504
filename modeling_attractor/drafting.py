"""Speculative decoding in which the model drafts for itself, for `generate(assistant_early_exit=...)`.

The *backbone* is a Transformer that runs once for each token. The *attractor* is a few layers after it, which a *solve*
iterates until their output stops changing. A *draft* is a cheap guess at a next token.

The model drafts a *run* of consecutive tokens cheaply, from the *proposal*, which is the backbone's output, or from a
few iterations of the attractor. It then solves the whole run at once, so that the tokens share the iterations of one
solve. transformers' assisted generation keeps the drafts that the solved model agrees with.

A proposal does not depend on the attractor. So the solve reuses the backbone's work from drafting, and the backbone
still runs only once for each token.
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

_FIRST_RUN_LENGTH = 4  # The first run has at most this many drafts. Later runs adapt to how many were accepted.
# The *lead* of the best token is 1 - p(runner-up) / p(best). Greedy drafting stops at a lead below these values. They
# were the fastest on a tiny model that was trained to predict from its proposal too (`proposal_loss_weight`).
_MIN_LEAD_FROM_PROPOSAL = 0.2
_MIN_LEAD_AFTER_ITERATING = 0.05


class Drafted(NamedTuple):
    """This is the backbone's work on a run of drafts, which the model's `forward` takes as `drafted`.

    Args:
        proposal: (1, length, hidden_size). The proposals of the last accepted token and of the drafts.
        cache_layers: The backbone's layers of the cache, with those tokens in them.
    """

    proposal: Tensor
    cache_layers: list[Any]

    def fill_cache(self, cache: Cache) -> None:
        """Puts the backbone's layers into the model's real cache, as if the backbone had just run.

        Args:
            cache: The cache of the `generate` call. Drafting itself has worked on a copy.
        """
        cache.layers[: len(self.cache_layers)] = self.cache_layers


class Drafter(CandidateGenerator):
    """Drafts tokens for transformers' assisted generation, with the same model at fewer iterations.

    Args:
        model: The language model.
        generation_config: The settings of this call of `generate`.
        logits_processor: The processors of that call, which apply to drafts too.
        cache: The cache of that call.

    Attributes:
        model_kwargs_overrides: Further arguments that transformers passes to the forward pass which checks the drafts.

    Raises:
        ValueError: If the cache is static, or `assistant_early_exit` does not fit the model.
    """

    requires_model_outputs = True

    def __init__(
        self, model: Any, generation_config: GenerationConfig, logits_processor: LogitsProcessorList, cache: Cache
    ) -> None:
        if cache.is_compileable:
            raise ValueError("assistant_early_exit cannot take drafts back from a static cache. Use the default one.")
        self._model = model
        self._generation_config = generation_config
        self._logits_processor = logits_processor
        self._draft_iterations = _iterations_until_layer(model.config, generation_config.assistant_early_exit)

        self._min_lead = generation_config.assistant_confidence_threshold
        if self._min_lead is None:
            self._min_lead = _MIN_LEAD_AFTER_ITERATING if self._draft_iterations else _MIN_LEAD_FROM_PROPOSAL

        self.num_drafting_tokens = generation_config.num_assistant_tokens  # No run is ever longer than this.
        self._allowed = min(_FIRST_RUN_LENGTH, self.num_drafting_tokens)  # The next run may have this many drafts.
        self.model_kwargs_overrides: dict[str, Drafted] = {}

    def get_candidates(
        self, input_ids: Tensor, model_kwargs: dict[str, Any], is_first_iteration: bool, **_: Any
    ) -> tuple[Tensor, Tensor | None]:
        """Drafts the next run of tokens.

        Args:
            input_ids: (1, length). The sequence so far.
            model_kwargs: The arguments for the model's next forward pass, with its cache.
            is_first_iteration: Whether the prompt has yet to be run. Nothing is drafted then.
            **_: The other arguments that transformers passes, which are ignored.

        Returns:
            The sequence with the drafts appended, and the scores from which they were chosen, as (1, drafts,
            vocab_size). The scores are None if there are no drafts.
        """
        if is_first_iteration:
            return input_ids, None
        generation_config = self._generation_config
        max_drafts = min(self._allowed, generation_config.max_length - input_ids.shape[1] - 1)
        # A dynamic layer replaces its tensors as it grows, so shallow copies leave the real cache as it is.
        cache = copy(model_kwargs["cache"])
        cache.layers = [copy(layer) for layer in cache.layers]
        model_kwargs = model_kwargs | {"cache": cache}

        proposals = []
        all_scores: list[Tensor] = []
        while True:
            # After the last draft only its proposal is needed, and that takes no iterations.
            is_run_complete = len(all_scores) == max_drafts
            outputs = self._run_newest_token(input_ids, model_kwargs, 0 if is_run_complete else self._draft_iterations)
            proposals.append(outputs.hidden_states[-2])  # The proposal is the hidden state before the attractor's.
            if is_run_complete:
                break
            logits = project(self._model.lm_head, outputs.last_hidden_state)[:, -1]
            scores = self._logits_processor(input_ids, logits.to(input_ids.device, torch.float32))
            token = self._choose(scores)
            if token is None:
                break
            all_scores.append(scores)
            input_ids = torch.cat([input_ids, token], dim=1)
            model_kwargs = _extended_by_one_token(model_kwargs)

        # If the caller wants the backbone's hidden states or attentions, the backbone has to run again.
        if not (generation_config.output_hidden_states or generation_config.output_attentions):
            backbone_layers = cache.layers[: self._model.config.num_backbone_layers]
            self.model_kwargs_overrides = {"drafted": Drafted(torch.cat(proposals, dim=1), backbone_layers)}
        return input_ids, torch.stack(all_scores, dim=1) if all_scores else None

    def update_candidate_strategy(self, input_ids: Tensor, scores: Tensor, num_matches: int) -> None:
        """Lengthens the next run if all drafts were accepted, and otherwise halves it. A wrong draft wastes the rest.

        Args:
            input_ids: (1, length). The sequence so far.
            scores: (1, drafts + 1, vocab_size). The solved model's scores.
            num_matches: How many drafts were accepted.
        """
        num_drafts = scores.shape[1] - 1
        run_length = self._allowed + 2 if num_matches == num_drafts else self._allowed // 2
        self._allowed = min(max(run_length, 1), self.num_drafting_tokens)

    def _run_newest_token(self, input_ids: Tensor, model_kwargs: dict[str, Any], iterations: int) -> Any:
        """Runs the model without its output layer on the last token, with exactly this many iterations."""
        inputs = self._model.prepare_inputs_for_generation(input_ids, next_sequence_length=1, **model_kwargs)
        inputs.pop("logits_to_keep", None)
        inputs.update(solver_tol=0, solver_max_iter=iterations, output_hidden_states=True, return_dict=True)
        return self._model.model(**inputs)

    def _choose(self, scores: Tensor) -> Tensor | None:
        """Returns the next draft, or None at a close call, where solving now costs less than drafting on wrongly.

        `scores` is (1, vocab_size). Sampling always gives a draft. In greedy search, a close call is one where the best
        token's lead over the runner-up is below the minimum.
        """
        if self._generation_config.do_sample:
            return torch.multinomial(scores.softmax(dim=-1), 1)
        top_two = scores.topk(2)
        runner_up_ratio = float(top_two.values.diff().exp())  # This is its probability over that of the best token.
        return top_two.indices[:, :1] if 1 - runner_up_ratio >= self._min_lead else None


def _iterations_until_layer(config: Any, exit_layer: int) -> int:
    """Converts `assistant_early_exit`, which counts layers as if the loop were written out, to iterations.

    With 7 backbone layers and 2 attractor layers, an `exit_layer` of 7 gives 0 iterations, 9 gives 1, and 8 is refused.
    """
    num_backbone_layers = config.num_backbone_layers
    num_attractor_layers = config.num_attractor_layers
    has_pretrained_backbone = config.get_text_config() is not config
    if has_pretrained_backbone or not num_backbone_layers or not num_attractor_layers:
        raise ValueError("assistant_early_exit needs an attractor on a backbone of our own. Leave it out.")
    iterations, remainder = divmod(exit_layer - num_backbone_layers, num_attractor_layers)
    if iterations < 0 or remainder:
        raise ValueError(
            f"assistant_early_exit is {exit_layer}. Use {num_backbone_layers} to draft from the proposal, "
            f"{num_backbone_layers + num_attractor_layers} to draft from one iteration, and so on."
        )
    return iterations


def _extended_by_one_token(model_kwargs: dict[str, Any]) -> dict[str, Any]:
    """Returns a copy of the model's arguments in which the mask and the positions cover one more token."""
    extended = dict(model_kwargs)
    attention_mask = model_kwargs.get("attention_mask")
    if attention_mask is not None:
        extended["attention_mask"] = F.pad(attention_mask, (0, 1), value=1)
    position_ids = model_kwargs.get("position_ids")
    if position_ids is not None:
        extended["position_ids"] = torch.cat([position_ids, position_ids[:, -1:] + 1], dim=1)
    return extended
