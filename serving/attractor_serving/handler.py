"""Holds what the endpoints' handlers share, above all the step from a request's fields to the engine's jobs.

transformers' server calls a handler's `handle_request` with the body of each request to its endpoint. A *choice* is
one of the answers that a request asks for, and a *job* is the engine's task of generating one. The *engine* runs the
model in background threads. A `Refusal` is an error that goes back to the client.
"""

from pathlib import Path
from typing import Any

from transformers.cli.serving.utils import BaseHandler

from .chat_prompts import ChatPromptEncoder
from .engine import Engine
from .jobs import Job
from .refusals import Refusal
from .request_fields import CompletionFields, RequestFields
from .request_limits import too_long, work_budget
from .sampling import BiasAndPenalties, sampling_processors, saved_processors

# An answer may have this many tokens if neither the request nor the model's generation config sets a limit.
_DEFAULT_MAX_TOKENS = 1024


def check_model_name(requested: str | None, served: str) -> None:
    """Checks that a request is for the model that this server has.

    Args:
        requested: The name in the request. It may be absent, be only the last part of the served name, or be the
            served name with "@main" after it.
        served: The name that the server was started with.

    Raises:
        Refusal: If the request names another model.
    """
    if requested not in (None, served, Path(served).name, f"{served}@main"):
        raise Refusal(f"This server has only the model {served}.", "model", status=404, code="model_not_found")


class UnsupportedEndpoint:
    """Stands in for the handler of an endpoint that transformers' server has and ours lacks, such as transcription."""

    async def handle_request(self, *_: Any) -> None:
        """Refuses every request with the status 404."""
        raise Refusal("This server has chat completions, completions and responses only.", status=404)


class Handler(BaseHandler):
    """Makes jobs for the endpoints' handlers, which are its subclasses. Each implements `handle_request`.

    Args:
        model_manager: transformers' registry of models, which has just the served one.
        generation_state: transformers' settings for generation, which `BaseHandler` needs.
        engine: The engine that runs the model.

    Attributes:
        engine: That engine.
        model_name: The name that the server was started with.
        engine_client: transformers' view of the model, which its own helpers take.
        tokenizer: The model's tokenizer.
        vocab_size: The size of the model's vocabulary.
        context_length: The context that is served, in tokens.
        chat_encoder: The encoder that turns a conversation into a prompt.
    """

    def __init__(self, model_manager: Any, generation_state: Any, engine: Engine) -> None:
        super().__init__(model_manager, generation_state)
        self.engine = engine
        self.model_name = model_manager.force_model
        self.engine_client = model_manager.get_engine(None)
        self.tokenizer = self.engine_client.processor
        self.vocab_size = engine.model.config.get_text_config().vocab_size
        self.context_length = engine.context_length
        self.chat_encoder = ChatPromptEncoder(self.engine_client, self.context_length)

    def make_jobs(
        self,
        fields: RequestFields,
        prompts: list[list[int]],
        max_tokens: int | None,
        num_alternatives: int | None = None,
        scores_prompt: bool = False,
    ) -> list[Job]:
        """Makes the jobs of one request, without submitting them.

        Args:
            fields: The request's fields.
            prompts: The token ids of each choice's prompt. A prompt with `n` choices stands here `n` times in a row.
            max_tokens: The most tokens to generate for each, or None for the default. The context may allow fewer.
            num_alternatives: How many of the likeliest tokens to report, or None for no log-probabilities at all.
            scores_prompt: Whether to report the log-probabilities of the prompts' tokens too.

        Returns:
            One job for each entry of `prompts`.

        Raises:
            ValueError: If a prompt is empty or too long, or a field does not fit the model or the server's limits.
        """
        for prompt in prompts:
            self._check_prompt_fits(prompt, scores_prompt)
        model = self.engine.model
        generation_config = model.generation_config
        # A request with costly solver settings gets one limit on its iterations, which its jobs share. Others get None.
        budget = work_budget(model.config, fields.solver_arguments, [len(prompt) for prompt in prompts])

        if max_tokens is None:
            max_tokens = generation_config.max_new_tokens or _DEFAULT_MAX_TOKENS
        eos_token_ids = generation_config.eos_token_id
        if not isinstance(eos_token_ids, list):
            eos_token_ids = [eos_token_ids]
        # These are the logits processors that the model's own generation config asks for.
        model_processors = saved_processors(generation_config, model.device)
        samplers = sampling_processors(generation_config, fields.temperature, fields.top_p)

        jobs = []
        for index, prompt in enumerate(prompts):
            # A prompt that fills the whole context still gives the logits for one more token.
            room_in_context = max(1, self.context_length - len(prompt))
            job = Job(
                prompt=prompt,
                max_tokens=min(max_tokens, room_in_context),
                eos_token_ids=eos_token_ids,
                processors=[*model_processors, *self._bias_and_penalties(fields, len(prompt)), *samplers],
                do_sample=bool(samplers),
                seed=_seed_of_choice(fields, index),
                solver_arguments=fields.solver_arguments,
                work_budget=budget,
                num_alternatives=num_alternatives,
                scores_prompt=scores_prompt,
            )
            jobs.append(job)
        return jobs

    def _check_prompt_fits(self, prompt: list[int], scores_prompt: bool) -> None:
        """Raises a `Refusal` for a prompt that is empty, or leaves no room in the context for an answer.

        With `scores_prompt`, the request asks for the prompt's own log-probabilities, so it may fill the whole context.
        """
        if not prompt:
            raise Refusal("The prompt is empty.", "prompt")
        max_length = self.context_length if scores_prompt else self.context_length - 1
        if len(prompt) > max_length:
            raise too_long(f"{len(prompt):,} tokens", self.context_length)

    def _bias_and_penalties(self, fields: RequestFields, prompt_length: int) -> list[BiasAndPenalties]:
        """Returns the processor for the request's `logit_bias` and penalties, or an empty list if it has none."""
        if not isinstance(fields, CompletionFields):
            return []
        if not (fields.logit_bias or fields.frequency_penalty or fields.presence_penalty):
            return []
        logit_bias = {int(token_id): bias for token_id, bias in fields.logit_bias.items()}
        if any(token_id >= self.vocab_size for token_id in logit_bias):
            raise Refusal(f"logit_bias names a token past the model's {self.vocab_size:,}.", "logit_bias")
        return [BiasAndPenalties(prompt_length, logit_bias, fields.frequency_penalty, fields.presence_penalty)]


def _seed_of_choice(fields: RequestFields, index: int) -> int | None:
    """Returns the seed of a request's job. Choice `i` of each prompt gets `seed + i`, so that the choices differ."""
    if fields.seed is None:
        return None
    choices_per_prompt = fields.n if isinstance(fields, CompletionFields) else 1
    return fields.seed + index % choices_per_prompt
