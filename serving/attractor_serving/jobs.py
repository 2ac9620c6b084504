"""Defines a job, which is one sequence to generate, and the events by which it reports its progress.

The engine computes logits, and the job does the rest: it chooses each token, sends the token to whoever waits for it,
and decides when the sequence ends. Each job has its own random number generator, so a seed gives the same sample
whatever else is in the batch.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .request_limits import WorkBudget

# A prompt is scored this many positions at a time, which bounds the memory of the float32 log-softmax.
_POSITIONS_AT_ONCE = 64
# JSON has no infinity, so this stands for the log-probability of an impossible token.
_MIN_LOGPROB = -9999.0


class Token(NamedTuple):
    """Reports one token of a sequence.

    Attributes:
        id: The token's id.
        iterations: How many iterations the model's fixed-point solver took for the logits that gave this token.
        logprob: The token's log-probability, before any processor. It is None if the job does not report those, and
            for the first token of a prompt.
        alternatives: The id and the log-probability of each of the likeliest tokens at this position.
        in_prompt: Whether the token is part of the prompt, and was scored but not generated.
    """

    id: int
    iterations: int = 0
    logprob: float | None = None
    alternatives: list[tuple[int, float]] = []
    in_prompt: bool = False


# A job sends its tokens, and then one last event: the finish reason ("stop" or "length"), or the error that ended it.
Event = Token | str | Exception


@dataclass
class Job:
    """Holds one sequence to generate, and chooses its tokens.

    Attributes:
        prompt: The token ids of the prompt.
        max_tokens: The most tokens to generate. It is 0 for a job that only scores its prompt.
        eos_token_ids: The tokens that end the sequence.
        processors: The logits processors, in the order in which they apply.
        do_sample: Whether tokens are sampled. Otherwise the one with the highest score is taken.
        seed: The seed for sampling, or None for a random one.
        solver_arguments: The solver settings that the request gives, which override the server's.
        work_budget: The limit on the solver's work for a request with costly solver settings, and None for any other.
            All jobs of a request share it.
        num_alternatives: How many of the likeliest tokens to report with each, or None for no log-probabilities.
        scores_prompt: Whether the log-probabilities of the prompt's tokens are still to be sent.
        send: The function that receives the job's events. The engine's threads call it.
        is_over: Whether the job has ended. Setting this from any thread cancels the job, as when its client leaves.
        tokens: The ids of the tokens that have been generated so far.
    """

    prompt: list[int]
    max_tokens: int
    eos_token_ids: list[int]
    processors: list[Any]
    do_sample: bool
    seed: int | None = None
    solver_arguments: dict[str, Any] = field(default_factory=dict)
    work_budget: WorkBudget | None = None
    num_alternatives: int | None = None
    scores_prompt: bool = False
    send: Callable[[Event], None] = print
    is_over: bool = False
    tokens: list[int] = field(default_factory=list)
    _generator: torch.Generator | None = None

    def score_prompt(self, logits: Tensor) -> None:
        """Sends each token of the prompt with its log-probability, except the first, which has none.

        Args:
            logits: The model's logits for the whole prompt, of shape `(prompt_length, vocab_size)`.
        """
        self.scores_prompt = False
        self._end_unless_finite(logits)
        if self.is_over:
            return
        for start in range(1, len(self.prompt), _POSITIONS_AT_ONCE):
            token_ids = self.prompt[start : start + _POSITIONS_AT_ONCE]
            # The logits at one position predict the token at the next.
            predicting_logits = logits[start - 1 : start - 1 + len(token_ids)]
            for token in self._describe_tokens(predicting_logits, token_ids, in_prompt=True):
                self.send(token)

    def choose_token(self, logits: Tensor, iterations: int) -> int | None:
        """Chooses the next token and sends it. If it is the last, the job ends.

        Args:
            logits: The model's logits for the next token, of shape `(vocab_size,)`.
            iterations: The number of solver iterations that those logits took.

        Returns:
            The token's id, or None if the job is over and needs no more logits.
        """
        if not self.max_tokens:
            self.end("length")
        self._end_unless_finite(logits)
        if self.is_over:
            return None

        scores = self._apply_processors(logits)
        token_id = self._sample(scores) if self.do_sample else int(scores.argmax())
        self.tokens.append(token_id)
        (token,) = self._describe_tokens(logits[None], [token_id], iterations=iterations)
        self.send(token)

        if token_id in self.eos_token_ids:
            self.end("stop")
        elif len(self.tokens) == self.max_tokens:
            self.end("length")
        return None if self.is_over else token_id

    def end(self, outcome: str | Exception) -> None:
        """Ends the job and sends its last event. It does nothing if the job is over already.

        Args:
            outcome: The finish reason, which is "stop" or "length", or the error that ended the job.
        """
        if not self.is_over:
            self.is_over = True
            self.send(outcome)

    def _end_unless_finite(self, logits: Tensor) -> None:
        """Ends the job with an error if the model has overflowed, so that no client gets NaN for a result."""
        if not logits.amax().isfinite():
            self.end(RuntimeError("the model's logits are not finite."))

    def _apply_processors(self, logits: Tensor) -> Tensor:
        """Returns the scores to choose from, of shape `(1, vocab_size)`."""
        # A processor may work in place, and the log-probabilities must come from the model's own logits.
        scores = logits.float()[None].clone()
        if self.processors:
            input_ids = torch.tensor([self.prompt + self.tokens], device=logits.device)
            for processor in self.processors:
                scores = processor(input_ids, scores)
        return scores

    def _sample(self, scores: Tensor) -> int:
        """Draws a token with the job's own generator, which is created on the device of the first scores."""
        if self._generator is None:
            self._generator = torch.Generator(scores.device)
            if self.seed is None:
                self._generator.seed()
            else:
                self._generator.manual_seed(self.seed % 2**64)  # A client may send any integer.
        return int(torch.multinomial(scores.softmax(-1), 1, generator=self._generator))

    def _describe_tokens(
        self, logits: Tensor, token_ids: list[int], iterations: int = 0, in_prompt: bool = False
    ) -> list[Token]:
        """Builds the events for some tokens from the logits that predict them, of shape `(tokens, vocab_size)`."""
        if self.num_alternatives is None:
            return [Token(token_id, iterations, in_prompt=in_prompt) for token_id in token_ids]

        logprobs = logits.float().log_softmax(-1).clamp_min(_MIN_LOGPROB)
        token_logprobs = logprobs[range(len(token_ids)), token_ids].tolist()
        likeliest = logprobs.topk(min(self.num_alternatives, logits.shape[-1]))
        likeliest_ids = likeliest.indices.tolist()
        likeliest_logprobs = likeliest.values.tolist()

        tokens = []
        for position, token_id in enumerate(token_ids):
            alternatives = list(zip(likeliest_ids[position], likeliest_logprobs[position], strict=True))
            tokens.append(Token(token_id, iterations, token_logprobs[position], alternatives, in_prompt))
        return tokens
