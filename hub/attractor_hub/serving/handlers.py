"""The endpoints: from a request's fields to jobs, and from their pieces to the protocol's replies."""

import inspect
import json
import time
from collections.abc import AsyncIterator, Callable
from contextlib import aclosing
from pathlib import Path
from typing import Any

from jinja2 import TemplateError
from starlette.responses import JSONResponse, Response
from transformers.cli.serving.response import ResponseHandler
from transformers.cli.serving.utils import BaseHandler, EventStream, build_response_parser

from .choices import Choice, Piece, pieces, token_bytes, token_text
from .engine import Engine
from .fields import ChatFields, ChoiceFields, Fields, ResponseFields, TextFields
from .gate import Refusal, error_body
from .jobs import Adjustments, Job, samplers, saved_processors
from .limits import MAX_CHOICES, check_size, extra_work, too_long

_USUAL_MAX_TOKENS = 1024
_TEXT_PARTS = ("text", "input_text", "output_text")


class NotServed:
    async def handle_request(self, *_: Any) -> None:
        raise Refusal("This server has chat completions, completions and responses only.", status=404)


class _Handler(BaseHandler):
    def __init__(self, model_manager: Any, generation_state: Any, engine: Engine) -> None:
        super().__init__(model_manager, generation_state)
        self._engine, self._name, self._client = engine, model_manager.force_model, model_manager.get_engine(None)
        self._tokenizer, self._config = self._client.processor, engine.model.config
        self._context = self._config.max_position_embeddings

    def _check_model(self, fields: Fields) -> None:
        if fields.model not in (None, self._name, Path(self._name).name, self._client.model_id):
            raise Refusal(f"This server has only the model {self._name}.", "model", 404, "model_not_found")

    def render_messages(self, engine: Any, messages: list[dict[str, Any]], body: dict[str, Any]) -> dict[str, Any]:
        options = body.get("chat_template_kwargs") or {}
        check_size(self._tokenizer, [messages, body.get("tools"), options], self._context)
        if own := options.keys() & inspect.signature(self._tokenizer.apply_chat_template).parameters.keys():
            raise Refusal(
                f"chat_template_kwargs is for the template's variables, and not {min(own)}.", "chat_template_kwargs"
            )
        try:
            parts = [part for each in messages if isinstance(each.get("content"), list) for part in each["content"]]
            if any(part["type"] not in _TEXT_PARTS for part in parts):
                raise Refusal("This model reads only text. Leave out images, audio and files.", "messages")
            if not all(isinstance(each["role"], str) for each in messages):
                raise TypeError("a role is a string")
            inputs = super().render_messages(engine, messages, body)
            if body.get("tools") and inputs == super().render_messages(engine, messages, body | {"tools": None}):
                raise Refusal("This model's chat template takes no tools. Leave them out.", "tools")
        except (KeyError, IndexError, TypeError, AttributeError, TemplateError) as error:
            raise Refusal(f"messages lack a field, or have one of the wrong type ({error!r}).", "messages") from error
        return inputs

    def _jobs(self, fields: Fields, prompts: list[list[int]], most: int | None, **options: Any) -> list[Job]:
        """One for each prompt. An answer that the context cuts ends in "length"."""
        model, jobs = self._engine.model, []
        for prompt in prompts:
            if not prompt:
                raise Refusal("The prompt is empty.", "prompt")
            if len(prompt) > self._context - (not options.get("scores_prompt")):
                raise too_long(f"{len(prompt):,} tokens", self._context)
        saved, work = (
            model.generation_config,
            extra_work(self._config, fields.solver_arguments, list(map(len, prompts))),
        )
        ends = saved.eos_token_id if isinstance(saved.eos_token_id, list) else [saved.eos_token_id]
        most = (saved.max_new_tokens or _USUAL_MAX_TOKENS) if most is None else most
        warpers = samplers(saved, fields.temperature, fields.top_p)
        for number, prompt in enumerate(prompts):
            processors = [
                *saved_processors(saved, model.device),
                *self._adjustments(fields, len(prompt)),
                *(warpers or []),
            ]
            room = min(most, max(1, self._context - len(prompt)))
            seed = None if fields.seed is None else fields.seed + number % getattr(fields, "n", 1)
            jobs.append(
                Job(prompt, room, ends, processors, bool(warpers), seed, fields.solver_arguments, work, **options)
            )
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


class TextHandler(_Handler):
    async def handle_request(self, body: dict[str, Any], request_id: str) -> Response:
        self._check_model(fields := TextFields.of(body))
        if fields.best_of not in (None, 1, fields.n):
            raise Refusal("best_of is not implemented here. Leave it out.", "best_of")
        if fields.max_tokens == 0 and not fields.echo:
            raise Refusal("max_tokens must be 1 or more, unless echo is set.", "max_tokens")
        is_list = isinstance(fields.prompt, list) and fields.prompt and not isinstance(fields.prompt[0], int)
        if len(given := fields.prompt if is_list else [fields.prompt]) * fields.n > MAX_CHOICES:
            raise Refusal(f"The prompts times n are over this server's limit of {MAX_CHOICES}. Send fewer.", "prompt")
        read = [await self.run_in_thread(self._read, prompt) for prompt in given]
        prompts, texts = zip(*(each for each in read for _ in range(fields.n)), strict=True)
        options = {"alternatives": fields.logprobs, "scores_prompt": fields.echo and fields.logprobs is not None}
        choices = [
            Choice(index, job, self._tokenizer, fields.stops, echo=texts[index] if fields.echo else None)
            for index, job in enumerate(self._jobs(fields, list(prompts), fields.max_tokens, **options))
        ]

        def shown(piece: Piece) -> dict[str, Any]:
            logprobs = None if fields.logprobs is None else self._logprobs(piece)
            return {
                "index": piece.index,
                "text": piece.text,
                "logprobs": logprobs,
                "finish_reason": piece.finish_reason,
            }

        return await self._reply(fields, choices, {"id": f"cmpl-{request_id}", "object": "text_completion"}, shown)

    def _read(self, prompt: Any) -> tuple[list[int], str]:
        """Its tokens and its text."""
        if isinstance(prompt, str):
            check_size(self._tokenizer, prompt, self._context)
            ids = self._tokenizer(prompt, verbose=False).input_ids if prompt else []
        elif not isinstance(ids := prompt, list) or not all(
            type(each) is int and 0 <= each < self._config.vocab_size for each in ids
        ):
            raise Refusal("A prompt must be a string, or a list of the model's token ids.", "prompt")
        if len(ids) > self._context:
            raise too_long(f"{len(ids):,} tokens", self._context)
        return ids, prompt if isinstance(prompt, str) else self._tokenizer.decode(ids, skip_special_tokens=True)

    def _logprobs(self, piece: Piece) -> dict[str, list[Any]]:
        def likeliest(token: Any) -> dict[str, float]:
            found: dict[str, float] = {}
            for each, logprob in (*token.alternatives, (token.id, token.logprob)):
                found.setdefault(token_text(self._tokenizer, each), logprob)
            return found

        return {
            "tokens": [token_text(self._tokenizer, token.id) for token, _ in piece.tokens],
            "token_logprobs": [token.logprob for token, _ in piece.tokens],
            "top_logprobs": [None if token.logprob is None else likeliest(token) for token, _ in piece.tokens],
            "text_offset": [offset for _, offset in piece.tokens],
        }


class ChatHandler(_Handler):
    async def handle_request(self, body: dict[str, Any], request_id: str) -> Response:
        self._check_model(fields := ChatFields.of(body))
        if fields.top_logprobs and not fields.logprobs:
            raise Refusal("top_logprobs needs logprobs to be true.", "top_logprobs")
        if (most := fields.max_completion_tokens or fields.max_tokens) == 0:
            raise Refusal("max_tokens must be 1 or more.", "max_tokens")
        tools = fields.tools if fields.tool_choice == "auto" else []
        template = {"tools": tools or None, "chat_template_kwargs": fields.chat_template_kwargs}
        ids = (await self.run_in_thread(self.render_messages, self._client, fields.messages, template))["input_ids"]
        jobs = self._jobs(fields, [ids] * fields.n, most, alternatives=fields.top_logprobs if fields.logprobs else None)
        parsers = (build_response_parser(self._tokenizer, self._client.model_config, ids, tools or None) for _ in jobs)
        choices = [Choice(index, job, self._tokenizer, fields.stops, next(parsers)) for index, job in enumerate(jobs)]
        calls_shown: dict[int, int] = {}  # of each choice that has begun

        def shown(piece: Piece) -> dict[str, Any]:
            message: dict[str, Any] = {} if piece.index in calls_shown else {"role": "assistant"}
            message |= {"content": piece.text} | ({"reasoning_content": piece.reasoning} if piece.reasoning else {})
            for number, call in enumerate(piece.calls, calls_shown.setdefault(piece.index, 0)):
                named = {"index": number, "id": f"call-{request_id}-{piece.index}-{number}", "type": "function"}
                message.setdefault("tool_calls", []).append(named | {"function": vars(call)})
            calls_shown[piece.index] += len(piece.calls)
            said = [token for token, _ in piece.tokens if token.id not in jobs[0].ends]
            logprobs = {"content": list(map(self._logprob, said)), "refusal": None} if fields.logprobs else None
            choice = {"index": piece.index, "logprobs": logprobs, "finish_reason": piece.finish_reason}
            return choice | {"delta" if fields.stream else "message": message}

        kind = "chat.completion.chunk" if fields.stream else "chat.completion"
        return await self._reply(fields, choices, {"id": f"chatcmpl-{request_id}", "object": kind}, shown)

    def _logprob(self, token: Any) -> dict[str, Any]:
        def entry(each: int, logprob: float) -> dict[str, Any]:
            content = list(token_bytes(self._tokenizer, each))
            return {"token": token_text(self._tokenizer, each), "logprob": logprob, "bytes": content}

        return entry(token.id, token.logprob) | {"top_logprobs": [entry(*each) for each in token.alternatives]}


class ResponsesHandler(_Handler, ResponseHandler):
    """transformers' own, with our fields and limits."""

    async def handle_request(self, body: dict[str, Any], request_id: str) -> Response:
        self._check_model(fields := ResponseFields.of(body))
        try:
            messages = self._normalize_input(body)
        except (KeyError, IndexError, TypeError, AttributeError) as error:
            raise Refusal(f"input lacks a field, or has one of the wrong type ({error!r}).", "input") from error
        inputs = await self.run_in_thread(self.render_messages, self._client, messages, body)
        (job,) = self._jobs(fields, [inputs["input_ids"]], fields.max_output_tokens)
        arguments = request_id, self._client, body, inputs, {"job": job, "max_new_tokens": job.max_tokens}
        return self._streaming(*arguments) if fields.stream else await self._non_streaming(*arguments)
