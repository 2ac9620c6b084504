"""Puts one model behind transformers' own OpenAI server, which can neither load a custom model nor set its solver."""

import copy
from collections.abc import Callable
from pathlib import Path
from socket import AF_INET, AF_INET6, create_server
from typing import Any

import uvicorn
from fastapi import HTTPException
from jinja2 import TemplateError
from starlette.middleware import Middleware
from starlette.middleware.body_limit import RequestBodyLimitMiddleware
from transformers.cli.serving.chat_completion import ChatCompletionHandler
from transformers.cli.serving.completion import CompletionHandler
from transformers.cli.serving.model_manager import ModelLoader, ModelManager
from transformers.cli.serving.response import ResponseHandler
from transformers.cli.serving.server import build_server
from transformers.cli.serving.systemone import SystemOneHandler
from transformers.cli.serving.transcription import TranscriptionHandler
from transformers.cli.serving.utils import BaseHandler, GenerationState, prompt_length

from modeling_attractor import AttractorConfig
from modeling_attractor.configuration_solver import LANGUAGE_SOLVER_ARGUMENTS, SOLVER_ARGUMENTS

from .chat import PLAIN_CHAT_TEMPLATE

MAX_REQUEST_BYTES = 2**22
MAX_REQUESTED_PASSES = 1024  # or the server's own cap, if that is higher

Load = Callable[..., tuple[Any, Any]]
"""Returns a model and its tokenizer, on `device` if that is given. It is pickled for the model's process."""


class _Loader(ModelLoader):
    def __init__(self, load: Load) -> None:
        super().__init__()
        self._load = load
        # Here a fault gets its own message. The server would report it from another process, with a traceback.
        model, self._tokenizer = load(device="cpu")
        self._tokenizer.chat_template = self._tokenizer.chat_template or PLAIN_CHAT_TEMPLATE
        self.config, self._generation_config = model.config, model.generation_config

    def load_config(self, model_id: str) -> tuple[Any, Any]:
        return self.config, copy.deepcopy(self._generation_config)

    def load_processor(self, model_id: str) -> Any:
        return self._tokenizer

    def load_model_and_processor(self, model_id: str, on_progress: Any = None) -> tuple[Any, Any]:
        return self._load()[0], self._tokenizer


class _WithSolver(BaseHandler):
    """It refuses what it can before generating: once a stream has begun, its status is 200."""

    async def handle_request(self, body: dict[str, Any], request_id: str) -> Any:
        served = self.model_manager.force_model
        try:
            named = served if body.get("model") == Path(served).name else body.get("model")
            return await super().handle_request(body | {"model": named}, request_id)
        except (KeyError, IndexError, TypeError, AttributeError, OverflowError, TemplateError) as error:
            raise HTTPException(400, f"A field is missing or of the wrong type ({error!r}).") from error

    def _validate_request(self, body: dict[str, Any]) -> None:
        if "generation_config" in body:  # any argument of `generate`, past every limit here
            raise ValueError("generation_config is not taken. Give temperature, solver_tol and the like as fields.")
        super()._validate_request({name: body[name] for name in body if name not in LANGUAGE_SOLVER_ARGUMENTS})

    def _build_generation_kwargs(self, body: dict[str, Any], model_generation_config: Any) -> dict[str, Any]:
        arguments = super()._build_generation_kwargs(body, model_generation_config)
        if model_generation_config.max_new_tokens and not any(name.startswith("max_") and body[name] for name in body):
            arguments["max_new_tokens"] = model_generation_config.max_new_tokens
        if body.get("temperature"):
            arguments["do_sample"] = True
        for name in ("max_new_tokens", "top_p", "repetition_penalty"):
            if arguments.get(name) is not None and not arguments[name] > 0:
                raise ValueError(f"{name} must be above 0, but comes to {arguments[name]}.")
        if not (arguments.get("temperature") or 0) >= 0:
            raise ValueError("temperature must be 0 or more.")
        return arguments | self._solver_arguments(body)

    def _solver_arguments(self, body: dict[str, Any]) -> dict[str, Any]:
        config = self.model_manager.loader.config
        given = {name: body[name] for name in LANGUAGE_SOLVER_ARGUMENTS if body.get(name) is not None}
        if given and not isinstance(config, AttractorConfig):
            raise ValueError(f"This model has no solver. Leave out {', '.join(given)}.")
        if given:
            config.block_size(given.get("solver_block_size"))
            most = max(MAX_REQUESTED_PASSES, config.solver_max_iter)
            if config.solver_settings(*map(given.get, SOLVER_ARGUMENTS)).max_iter > most:
                raise ValueError(f"solver_max_iter is over this server's limit of {most}.")
        return given

    def _log_request(self, request_id: str, engine: Any, inputs: Any, arguments: dict[str, Any], *rest: Any) -> None:
        """The one step that sees both the prompt and the arguments. An answer cut by the context ends in "length"."""
        if not (length := prompt_length(inputs)):
            raise ValueError("The prompt is empty.")
        if context := self.generation_state.context_length(engine.model_config):
            arguments["max_new_tokens"] = min(arguments["max_new_tokens"], context - length)
        super()._log_request(request_id, engine, inputs, arguments, *rest)


def serve(name: str, load: Load, host: str, port: int) -> None:
    """Until it is interrupted. Requests are answered one after another."""
    state = GenerationState()
    loader = _Loader(load)
    try:
        socket = create_server((host, port), family=AF_INET6 if ":" in host else AF_INET)
    except (OSError, OverflowError) as error:
        raise OSError(f"Cannot listen on {host}, port {port} ({error}). Choose another --host or --port.") from None
    with socket:
        manager = ModelManager(loader, state, force_model=name)
        chat, completion, response = (
            type(handler.__name__, (_WithSolver, handler), {})(manager, state)
            for handler in (ChatCompletionHandler, CompletionHandler, ResponseHandler)
        )
        app = build_server(
            manager, chat, completion, response, TranscriptionHandler(manager), SystemOneHandler(manager, state)
        )
        # Innermost: the server reads requests in a task of its own, where a refusal would be lost.
        app.user_middleware.append(Middleware(RequestBodyLimitMiddleware, max_body_size=MAX_REQUEST_BYTES))
        print(f"Serving {name} at http://{host}:{socket.getsockname()[1]}/v1", flush=True)
        uvicorn.Server(uvicorn.Config(app)).run(sockets=[socket])
