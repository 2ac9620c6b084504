"""Builds the logits processors that a job, which generates one sequence, applies before it chooses a token.

A processor is called as in transformers, with the token ids so far, of shape `(1, length)`, and the scores of the next
token, of shape `(1, vocab_size)`. It returns new scores. A job applies the model's saved settings first, then the
request's bias and penalties, and last the temperature, top-k and top-p.
"""

from collections import Counter
from typing import Any, NamedTuple

import torch
from torch import Tensor
from transformers import GenerationConfig, generation

# Below this temperature, sampling becomes greedy decoding, since dividing the logits could overflow.
_MIN_TEMPERATURE = 1e-5
_MAX_TEMPERATURE = 1 / _MIN_TEMPERATURE


def saved_processors(generation_config: GenerationConfig, device: torch.device) -> list[Any]:
    """Returns the processors that `generate` would apply for a model's own settings, before any sampling.

    Args:
        generation_config: The model's generation config.
        device: The device of the logits.

    Returns:
        The processors for `repetition_penalty` and `suppress_tokens`, if the model sets those.
    """
    processors = []
    repetition_penalty = generation_config.repetition_penalty
    if repetition_penalty and repetition_penalty != 1:
        processors.append(generation.RepetitionPenaltyLogitsProcessor(repetition_penalty))
    if generation_config.suppress_tokens:
        processors.append(generation.SuppressTokensLogitsProcessor(generation_config.suppress_tokens, device))
    return processors


class BiasAndPenalties(NamedTuple):
    """Applies OpenAI's `logit_bias` and two penalties, which count the answer's tokens and not the prompt's.

    Attributes:
        prompt_length: The number of tokens before the answer.
        logit_bias: What to add to the scores of certain tokens, by token id.
        frequency_penalty: What to subtract from a token's score for each time that the answer has the token.
        presence_penalty: What to subtract from a token's score once the answer has the token.
    """

    prompt_length: int
    logit_bias: dict[int, float]
    frequency_penalty: float = 0
    presence_penalty: float = 0

    def __call__(self, input_ids: Tensor, scores: Tensor) -> Tensor:
        """Changes the scores in place.

        Args:
            input_ids: The prompt and the answer so far, of shape `(1, length)`.
            scores: The scores of the next token, of shape `(1, vocab_size)`.

        Returns:
            The same tensor of scores.
        """
        changes = dict(self.logit_bias)
        answer_ids = input_ids[0, self.prompt_length :].tolist()
        for token_id, count in Counter(answer_ids).items():
            changes[token_id] = changes.get(token_id, 0) - count * self.frequency_penalty - self.presence_penalty
        scores[0, list(changes)] += scores.new_tensor(list(changes.values()))
        return scores


def sampling_processors(
    generation_config: GenerationConfig, temperature: float | None, top_p: float | None
) -> list[Any]:
    """Returns the processors that shape the distribution to sample from.

    A request that gives neither `temperature` nor `top_p` gets the model's own settings. A request that gives either
    gets no top-k, which the OpenAI protocol does not have.

    Args:
        generation_config: The model's generation config.
        temperature: The request's temperature, if it gives one.
        top_p: The request's top-p, if it gives one.

    Returns:
        The processors, in the order in which they apply. The list is empty for greedy decoding, and only then.
    """
    top_k = None
    if temperature is None and top_p is None:
        if not generation_config.do_sample:
            return []
        temperature = generation_config.temperature
        top_p = generation_config.top_p
        top_k = generation_config.top_k

    temperature = 1.0 if temperature is None else float(temperature)
    if temperature < _MIN_TEMPERATURE:
        return []
    processors = [generation.TemperatureLogitsWarper(min(temperature, _MAX_TEMPERATURE))]
    if top_k:
        processors.append(generation.TopKLogitsWarper(top_k))
    if top_p is not None and top_p < 1:
        processors.append(generation.TopPLogitsWarper(top_p))
    return processors
