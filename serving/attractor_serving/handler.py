"""What the endpoints share: from a request's fields to jobs, and from their pieces to a reply."""

import inspect
import json
import time
from collections.abc import AsyncIterator, Callable
from contextlib import aclosing
from pathlib import Path
from typing import Any

from jinja2 import TemplateError
from starlette.responses import JSONResponse, Response
from transformers.cli.serving.utils import BaseHandler, EventStream

from attractor_data.tokenization.control_tokens import ChatTokenizer

from .choices import Choice, Piece, pieces
from .engine import Engine
from .jobs import Adjustments, Job, samplers, saved_processors
from .refusals import Refusal, error_body
from .request_fields import ChoiceFields, Fields
from .request_limits import check_size, extra_work, too_deep, too_long

_USUAL_MAX_TOKENS = 1024
_ROLES = ("system", "developer", "user", "assistant", "tool", "function")
_TEXT_PARTS = ("text", "input_text", "output_text")


def check_model(asked: str | None, served: str) -> None:
    if asked not in (None, served, Path(served).name, f"{served}@main"):
        raise Refusal(f"This server has only the model {served}.", "model", 404, "model_not_found")


def _checked(message: Any, knows_developer: bool) -> dict[str, Any]:
    if not isinstance(message, dict) or message.get("role") not in _ROLES:
        raise Refusal(f"Each message needs a role, which is one of {', '.join(_ROLES)}.", "messages")
    content = message.get("content")
    is_parts = isinstance(content, list) and all(
        isinstance(part, dict) and part.get("type") in _TEXT_PARTS for part in content
    )
    if not (isinstance(content, str) or is_parts or (content is None and message.get("tool_calls"))):
        raise Refusal(
            "Each message needs content, as a string or as parts of text. This model reads no more.", "messages"
        )
    return message | {"role": "system"} if message["role"] == "developer" and not knows_developer else message


class NotServed:
    async def handle_request(self, *_: Any) -> None:
        raise Refusal("This server has chat completions, completions and responses only.", status=404)


class Handler(BaseHandler):
    def __init__(self, model_manager: Any, generation_state: Any, engine: Engine) -> None:
        super().__init__(model_manager, generation_state)
        self._engine, self._name, self._client = engine, model_manager.force_model, model_manager.get_engine(None)
        self._tokenizer, self._config = self._client.processor, engine.model.config
        self._context = self._config.max_position_embeddings
        self._chat_tokenizer = ChatTokenizer(self._tokenizer)

    def render_messages(self, engine: Any, messages: list[dict[str, Any]], body: dict[str, Any]) -> dict[str, Any]:
        options = body.get("chat_template_kwargs") or {}
        check_size(self._tokenizer, [messages, body.get("tools"), options], self._context)
        if own := options.keys() & inspect.signature(self._tokenizer.apply_chat_template).parameters.keys():
            raise Refusal(
                f"chat_template_kwargs is for the template's variables, and not {min(own)}.", "chat_template_kwargs"
            )
        knows_developer = "developer" in str(self._tokenizer.chat_template)
        messages = [_checked(message, knows_developer) for message in messages]
        try:
            turns = self.get_processor_inputs_from_messages(messages, engine.modality)
            tools = self._normalize_tools(body.get("tools"))
            text = self._prompt_text(turns, tools, options)
            if tools and text == self._prompt_text(turns, None, options):
                raise Refusal("This model's chat template takes no tools. Leave them out.", "tools")
        except (KeyError, IndexError, TypeError, AttributeError, TemplateError) as error:
            raise Refusal(f"messages lack a field, or have one of the wrong type ({error!r}).", "messages") from error
        except RecursionError:  # a tool call's arguments are JSON within a string, which `check_nesting` cannot see
            raise too_deep("messages") from None
        check_size(self._tokenizer, text, self._context)  # those arguments may also hold half of a surrogate pair
        return {"input_ids": self._chat_tokenizer.encode(text).ids}

    def _prompt_text(self, turns: list[dict[str, Any]], tools: list[Any] | None, variables: dict[str, Any]) -> str:
        """Applies the chat template, with the control tokens escaped in everything that the client has sent."""
        escape = self._chat_tokenizer.escape
        return self._tokenizer.apply_chat_template(
            escape(turns), tools=escape(tools), add_generation_prompt=True, tokenize=False, **escape(variables)
        )

    def _jobs(self, fields: Fields, prompts: list[list[int]], most: int | None, **options: Any) -> list[Job]:
        """One for each prompt. An answer that the context cuts ends in "length"."""
        model, jobs = self._engine.model, []
        for prompt in prompts:
            if not prompt:
                raise Refusal("The prompt is empty.", "prompt")
            if len(prompt) > self._context - (not options.get("scores_prompt")):
                raise too_long(f"{len(prompt):,} tokens", self._context)
        saved, solver = model.generation_config, fields.solver_arguments
        work = extra_work(self._config, solver, list(map(len, prompts)))
        ends = saved.eos_token_id if isinstance(saved.eos_token_id, list) else [saved.eos_token_id]
        most = (saved.max_new_tokens or _USUAL_MAX_TOKENS) if most is None else most
        usual, warpers = saved_processors(saved, model.device), samplers(saved, fields.temperature, fields.top_p)
        for number, prompt in enumerate(prompts):
            processors = [*usual, *self._adjustments(fields, len(prompt)), *(warpers or [])]
            room = min(most, max(1, self._context - len(prompt)))
            seed = None if fields.seed is None else fields.seed + number % getattr(fields, "n", 1)
            jobs.append(Job(prompt, room, ends, processors, bool(warpers), seed, solver, work, **options))
        return jobs

    def _adjustments(self, fields: Fields, prompt_length: int) -> list[Adjustments]:
        if not isinstance(fields, ChoiceFields) or not (
            fields.logit_bias or fields.frequency_penalty or fields.presence_penalty
        ):
            return []
        bias = {int(token): value for token, value in fields.logit_bias.items()}
        if max(bias, default=0) >= self._config.vocab_size:
            raise Refusal(f"logit_bias names a token past the model's {self._config.vocab_size:,}.", "logit_bias")
        return [Adjustments(prompt_length, bias, fields.frequency_penalty, fields.presence_penalty)]

    async def _reply(
        self, fields: ChoiceFields, choices: list[Choice], head: dict[str, Any], shown: Callable[[Piece], Any]
    ) -> Response:
        head = head | {"created": int(time.time()), "model": self._name}

        def usage() -> dict[str, int]:
            prompt = sum(len(choice.job.prompt) for choice in choices[:: fields.n])
            completion = sum(choice.completion_tokens for choice in choices)
            counts = {"prompt_tokens": prompt, "completion_tokens": completion, "total_tokens": prompt + completion}
            return counts | {"solver_passes": sum(choice.passes for choice in choices)}

        async def events() -> AsyncIterator[str]:
            try:
                async with aclosing(pieces(self._engine, choices)) as coming:  # type: ignore[type-var]
                    async for piece in coming:
                        if (
                            piece.text
                            or piece.reasoning
                            or piece.calls
                            or piece.finish_reason
                            or choices[0].job.alternatives is not None
                        ):
                            yield self.chunk_to_sse(json.dumps(head | {"choices": [shown(piece)]}))
                if fields.stream_options.get("include_usage"):
                    yield self.chunk_to_sse(json.dumps(head | {"choices": [], "usage": usage()}))
            except Exception as error:  # the status has gone out
                yield self.chunk_to_sse(json.dumps(error_body(error)))
            yield self.chunk_to_sse("[DONE]")

        if fields.stream:
            return EventStream(events(), media_type="text/event-stream")
        whole = [Piece(choice.index) for choice in choices]
        async with aclosing(pieces(self._engine, choices)) as coming:  # type: ignore[type-var]
            async for piece in coming:
                whole[piece.index].add(piece)
        return JSONResponse(
            head | {"choices": [await self.run_in_thread(shown, each) for each in whole], "usage": usage()}
        )
