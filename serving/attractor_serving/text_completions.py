"""`/v1/completions` and `/v1/chat/completions`."""

from typing import Any

from starlette.responses import Response
from transformers.cli.serving.utils import build_response_parser

from .choices import Choice, Piece, token_bytes, token_text
from .handler import Handler, check_model
from .refusals import Refusal
from .request_fields import ChatFields, TextFields
from .request_limits import MAX_CHOICES, check_size, too_long


class TextHandler(Handler):
    async def handle_request(self, body: dict[str, Any], request_id: str) -> Response:
        check_model((fields := TextFields.of(body)).model, self._name)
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
            raise Refusal(
                f"A prompt must be a string, or a list of token ids below {self._config.vocab_size:,}.", "prompt"
            )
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


class ChatHandler(Handler):
    async def handle_request(self, body: dict[str, Any], request_id: str) -> Response:
        check_model((fields := ChatFields.of(body)).model, self._name)
        if fields.top_logprobs and not fields.logprobs:
            raise Refusal("top_logprobs needs logprobs to be true.", "top_logprobs")
        if len({fields.max_tokens, fields.max_completion_tokens} - {None}) > 1:
            raise Refusal("max_tokens and max_completion_tokens differ. Give one.", "max_completion_tokens")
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
