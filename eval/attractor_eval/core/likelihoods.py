"""Computes how likely a model finds the ends of some prompts, and reads only once what those prompts have in common.

A *request* is a prompt whose last tokens are scored. The requests of one question begin alike, often with ten solved
examples, and that *shared start* is nearly all of their length. So the model reads it once, and goes on from its
key-value cache with the *rest* of each request.
"""

import copy
import inspect
from collections import defaultdict
from typing import Any, NamedTuple

import torch
from torch.nn.utils.rnn import pad_sequence
from transformers import Cache, PreTrainedModel
from transformers.cache_utils import DynamicLayer, DynamicSlidingWindowLayer

from attractor_data.tokenization.encoder import common_prefix_length

from ..batching import batches_of_like_length
from ..model_properties import has_solver

# A shorter start is not worth a call of its own.
_SHORTEST_SHARED_START = 32

Tokens = tuple[int, ...]


class Request(NamedTuple):
    """Asks for the likelihood of some tokens.

    Attributes:
        context_ids: The tokens that the model only reads. There is at least one.
        scored_ids: The tokens that follow them, and that it must predict. There is at least one.
    """

    context_ids: Tokens
    scored_ids: Tokens

    @property
    def input_ids(self) -> Tokens:
        """These are the tokens that the model reads, which are all but the last."""
        return self.context_ids + self.scored_ids[:-1]


class Likelihood(NamedTuple):
    """Answers a request.

    Attributes:
        log_probability: The sum over the scored tokens.
        is_greedy: Whether each of them is the model's likeliest.
    """

    log_probability: float
    is_greedy: bool


class _Reading(NamedTuple):
    """Holds one row of a call of the model. Requests that differ only in their last token have one such row together.

    Attributes:
        input_ids: The tokens to read, from the start of the prompt.
        requests: The requests that have those tokens as their input.
        cache_row: The row of the cache that holds the shared start, if there is a cache.
    """

    input_ids: Tokens
    requests: list[Request]
    cache_row: int = 0


class LikelihoodScorer:
    """Answers requests with one model.

    Args:
        model: Any causal language model, in evaluation mode.
        batch_size: The most rows in one call of the model.
    """

    def __init__(self, model: PreTrainedModel, batch_size: int) -> None:
        self.model = model
        self._batch_size = batch_size
        self._can_skip_logits = "logits_to_keep" in inspect.signature(model.forward).parameters
        # From the second iteration on, a solve gives the same result through a cache only if it converges.
        self._must_converge = has_solver(model) and model.config.solver_max_iter > 1
        self._shares_starts = not (self._must_converge and model.config.solver_tol == 0)

    @torch.no_grad()
    def score(self, questions: list[list[Request]]) -> dict[Request, Likelihood]:
        """Answers the requests of some questions.

        Args:
            questions: The requests of each question.

        Returns:
            The answer to each request.
        """
        likelihoods: dict[Request, Likelihood] = {}
        whole_readings: list[_Reading] = []
        for batch in batches_of_like_length(questions, _shared_length, self._batch_size):
            cache = self._read_shared_starts(batch)
            readings = [reading for row, requests in enumerate(batch) for reading in _readings(requests, row)]
            if cache is None:
                whole_readings += readings
            else:
                likelihoods |= self._score_readings(readings, cache, num_cached=_shared_length(batch[-1]))
        return likelihoods | self._score_readings(whole_readings, cache=None, num_cached=0)

    def _read_shared_starts(self, questions: list[list[Request]]) -> Cache | None:
        """Returns a cache with a row for each question, or None if their requests must be read whole.

        All rows hold as many tokens as the last question shares, which is the fewest. So none needs padding.
        """
        length = _shared_length(questions[-1])
        if length < _SHORTEST_SHARED_START or not self._shares_starts:
            return None
        starts = torch.tensor([requests[0].context_ids[:length] for requests in questions])
        output = self._call(starts, num_logits=1, use_cache=True)
        cache = output.get("cache")
        # Not every model with a recurrent state can go on from it with several tokens at once.
        layer_types = {type(layer) for layer in getattr(cache, "layers", [None])}
        if not layer_types <= {DynamicLayer, DynamicSlidingWindowLayer}:
            self._shares_starts = False
            return None
        if self._must_converge and not output.solver_converged.all():
            return None
        return cache

    def _score_readings(
        self, readings: list[_Reading], cache: Cache | None, num_cached: int
    ) -> dict[Request, Likelihood]:
        """Reads what follows the first `num_cached` tokens of each reading, and answers the readings' requests."""
        likelihoods = {}
        for batch in batches_of_like_length(readings, lambda reading: len(reading.input_ids), self._batch_size):
            options: dict[str, Any] = {"use_cache": cache is not None}
            if cache is not None:
                options["cache"] = copy.deepcopy(cache)
                options["cache"].reorder_cache(torch.tensor([reading.cache_row for reading in batch]))
            # Padding on the right needs no mask, because no token attends to a later one.
            rests = pad_sequence([torch.tensor(reading.input_ids[num_cached:]) for reading in batch], batch_first=True)
            first_position = min(len(request.context_ids) - 1 for reading in batch for request in reading.requests)
            num_logits = num_cached + rests.shape[1] - first_position
            batch_logits = self._call(rests, num_logits, **options).logits[:, -num_logits:]

            for reading, logits in zip(batch, batch_logits, strict=True):
                for request in reading.requests:
                    start = len(request.context_ids) - 1 - first_position
                    likelihoods[request] = _likelihood(logits[start : start + len(request.scored_ids)], request)
        return likelihoods

    def _call(self, input_ids: torch.Tensor, num_logits: int, **options: Any) -> Any:
        """Calls the model. If it can, it computes logits only for the last `num_logits` positions."""
        if self._can_skip_logits:
            options["logits_to_keep"] = num_logits
        return self.model(input_ids.to(self.model.device), **options)


def _shared_length(requests: list[Request]) -> int:
    """Returns the length of a question's shared start, or 0 if the question takes only one reading anyway."""
    if len({request.input_ids for request in requests}) == 1:
        return 0
    # The last token of a context is left to the rest, because its logits predict the first scored token.
    return common_prefix_length(*(request.context_ids[:-1] for request in requests))


def _readings(requests: list[Request], cache_row: int) -> list[_Reading]:
    """Returns one reading for each distinct input among a question's requests."""
    requests_by_input = defaultdict(list)
    for request in requests:
        requests_by_input[request.input_ids].append(request)
    return [_Reading(input_ids, alike, cache_row) for input_ids, alike in requests_by_input.items()]


def _likelihood(logits: torch.Tensor, request: Request) -> Likelihood:
    """Answers a request from the logits that predict its scored tokens, of the shape (tokens, vocabulary)."""
    log_probabilities = logits.float().log_softmax(-1)
    targets = torch.tensor(request.scored_ids, device=logits.device)
    is_greedy = bool((log_probabilities.argmax(-1) == targets).all())
    return Likelihood(log_probabilities.gather(1, targets[:, None]).sum().item(), is_greedy)
