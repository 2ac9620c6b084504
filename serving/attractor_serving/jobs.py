"""One sequence to generate, and how its tokens are chosen. Its own random numbers make a seed exact in a batch."""

from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import torch
from torch import Tensor
from transformers import generation

from .request_limits import Work

_COLDEST = 1e-5  # below this temperature, sampling is greedy decoding
_ROWS_AT_ONCE, _LEAST_LOGPROB = 64, -9999.0


class Token(NamedTuple):
    id: int
    passes: int = 0
    logprob: float | None = None
    alternatives: list[tuple[int, float]] = []
    in_prompt: bool = False


Event = Token | str | Exception
"""A string is the reason why the sequence has ended."""


@dataclass
class Job:
    prompt: list[int]
    max_tokens: int
    ends: list[int]
    processors: list[Any]
    samples: bool
    seed: int | None = None
    solver: dict[str, Any] = field(default_factory=dict)
    work: Work | None = None
    alternatives: int | None = None  # None for no log-probabilities at all
    scores_prompt: bool = False
    send: Callable[[Event], None] = print
    is_over: bool = False  # it has ended, or its client has left
    tokens: list[int] = field(default_factory=list)
    _generator: torch.Generator | None = None

    def end(self, outcome: str | Exception) -> None:
        if not self.is_over:
            self.is_over = True
            self.send(outcome)

    def _scored(self, logits: Tensor, ids: list[int], **fields: Any) -> list[Token]:
        if self.alternatives is None:
            return [Token(each, **fields) for each in ids]
        logprobs = logits.float().log_softmax(-1).clamp_min(_LEAST_LOGPROB)
        own, best = logprobs[range(len(ids)), ids].tolist(), logprobs.topk(min(self.alternatives, logits.shape[-1]))
        others = [list(zip(*row, strict=True)) for row in zip(best.indices.tolist(), best.values.tolist(), strict=True)]
        return [
            Token(each, logprob=one, alternatives=more, **fields)
            for each, one, more in zip(ids, own, others, strict=True)
        ]

    def score_prompt(self, logits: Tensor) -> None:
        """From the logits at each of its tokens."""
        self.scores_prompt = False
        for first in range(1, len(self.prompt), _ROWS_AT_ONCE):
            ids = self.prompt[first : first + _ROWS_AT_ONCE]
            for token in self._scored(logits[first - 1 : first - 1 + len(ids)], ids, in_prompt=True):
                self.send(token)

    def choose(self, logits: Tensor, passes: int) -> int | None:
        """Sends the next token. Returns it, unless the sequence is over."""
        if not self.max_tokens:
            self.end("length")
        elif not logits.amax().isfinite():
            self.end(RuntimeError("the model's logits are not finite."))
        if self.is_over:
            return None
        scores = logits.float()[None].clone()
        seen = torch.tensor([self.prompt + self.tokens], device=logits.device) if self.processors else None
        for processor in self.processors:
            scores = processor(seen, scores)
        if self.samples and self._generator is None:
            self._generator = torch.Generator(logits.device)
            self._generator.seed() if self.seed is None else self._generator.manual_seed(self.seed % 2**64)
        chosen = (
            torch.multinomial(scores.softmax(-1), 1, generator=self._generator) if self.samples else scores.argmax()
        )
        self.tokens.append(token := int(chosen))
        self.send(*self._scored(logits[None], [token], passes=passes))
        if token in self.ends or len(self.tokens) == self.max_tokens:
            self.end("stop" if token in self.ends else "length")
        return None if self.is_over else token


class Adjustments(NamedTuple):
    """The protocol's `logit_bias`, and its penalties, which count the answer's tokens and not the prompt's."""

    prompt_length: int
    bias: dict[int, float]
    frequency: float
    presence: float

    def __call__(self, seen: Tensor, scores: Tensor) -> Tensor:
        changes: dict[int, float] = dict(self.bias)
        for token, count in Counter(seen[0, self.prompt_length :].tolist()).items():
            changes[token] = changes.get(token, 0) - count * self.frequency - self.presence
        scores[0, list(changes)] += scores.new_tensor(list(changes.values()))
        return scores


def saved_processors(saved: Any, device: torch.device) -> list[Any]:
    """What `generate` would apply for the model's own settings, before any sampling."""
    processors = (
        [generation.RepetitionPenaltyLogitsProcessor(saved.repetition_penalty)]
        if (saved.repetition_penalty or 1) != 1
        else []
    )
    return processors + [
        generation.SuppressTokensLogitsProcessor(ids, device) for ids in filter(None, [saved.suppress_tokens])
    ]


def samplers(saved: Any, temperature: float | None, top_p: float | None) -> list[Any] | None:
    """None for greedy decoding. A request that names neither gets the model's own way."""
    top_k = None
    if temperature is None and top_p is None:
        temperature, top_p, top_k = (
            (saved.temperature, saved.top_p, saved.top_k) if saved.do_sample else (0, None, None)
        )
    if (temperature := 1.0 if temperature is None else float(temperature)) < _COLDEST:
        return None
    warpers = [generation.TemperatureLogitsWarper(min(temperature, 1 / _COLDEST))]
    warpers += [generation.TopKLogitsWarper(top_k)] if top_k else []
    return warpers + ([generation.TopPLogitsWarper(top_p)] if top_p is not None and top_p < 1 else [])
