"""Implements `attractor serve`: it builds the web app around a loaded model, and listens.

The app is that of `transformers serve`, with our own handlers. transformers expects to load each model itself, in a
process of its own, but it cannot load a custom architecture. So it is given a loader that returns our model's settings,
and a connection that leads to our engine, which runs the model in this process.

The `Engine` generates the answers in background threads, and the `Relay` is that connection to it. `Uploads` reads the
requests' bodies, within a limit on the memory that unfinished ones hold.
"""

import copy
import ipaddress
import logging
import socket
from collections.abc import Callable
from typing import Any

import uvicorn
from fastapi import FastAPI
from transformers.cli.serving.model_manager import ModelLoader, ModelManager
from transformers.cli.serving.server import build_server
from transformers.cli.serving.utils import GenerationState

from attractor_data.tokenization.default_templates import PLAIN_CHAT_TEMPLATE

from .admission import DEFAULT_MAX_QUEUE, add_admission_checks
from .chat_completions import ChatHandler
from .engine import Engine
from .handler import UnsupportedEndpoint, check_model_name
from .refusals import Refusal
from .relay import Relay
from .response_templates import find_response_template
from .responses import ResponsesHandler
from .text_completions import TextHandler
from .uploads import MAX_REQUEST_BYTES, Uploads

logger = logging.getLogger(__name__)

# transformers' server has these endpoints, and any client could unload the model with them.
_MODEL_MANAGEMENT_PATHS = ("/reset", "/load_model")


def serve(
    name: str,
    load: Callable[..., tuple[Any, Any]],
    host: str,
    port: int,
    api_key: str | None = None,
    max_queue: int = DEFAULT_MAX_QUEUE,
    max_model_len: int | None = None,
) -> None:
    """Serves a language model by the OpenAI protocol, until the process is interrupted.

    Args:
        name: The name by which clients ask for the model.
        load: A function that returns the model and its tokenizer. It is called once, without arguments.
        host: The address to listen on, such as "127.0.0.1".
        port: The port to listen on. With 0, the system chooses a free one.
        api_key: The bearer token that every request but `/health` needs, if any.
        max_queue: The most requests that may be open at once. Further ones get the status 429.
        max_model_len: The context to serve, in tokens. None means the model's own, or as much of it as the cache holds
            within its default share of memory.

    Raises:
        ValueError: If `max_model_len` is more than the model's context.
        OSError: If the address cannot be used, for example because the port is taken.
    """
    model, tokenizer = load()
    # A model that has no chat template gets a plain one, so that the chat endpoints work for it too.
    tokenizer.chat_template = tokenizer.chat_template or PLAIN_CHAT_TEMPLATE
    with _listen(host, port) as listener, Engine(model, max_model_len) as engine:
        bound_address, bound_port, *_ = listener.getsockname()
        warn_if_open(bound_address, api_key)

        app = _build_app(name, tokenizer, engine)
        # Unfinished uploads may hold as much memory as a full queue of the largest requests.
        uploads = Uploads(max_bytes=max_queue * MAX_REQUEST_BYTES)
        add_admission_checks(app, api_key, max_queue, uploads)

        url_host = f"[{host}]" if ":" in host else host  # A URL has an IPv6 address in brackets.
        print(f"Serving {name} at http://{url_host}:{bound_port}/v1", flush=True)
        _Server(app, engine, uploads).run(sockets=[listener])


def warn_if_open(address: str, api_key: str | None) -> None:
    """Logs a warning if other machines can use the server without a key.

    Args:
        address: The IP address that the server listens on.
        api_key: The server's key, if any.
    """
    if not api_key and not ipaddress.ip_address(address).is_loopback:
        logger.warning(
            "Anyone who can reach %s can use this server. Give --api_key, or set ATTRACTOR_API_KEY.", address
        )


def _listen(host: str, port: int) -> socket.socket:
    """Opens the server's socket here, and not in uvicorn, so that a failure is an error that says what to do."""
    family = socket.AF_INET6 if ":" in host else socket.AF_INET
    try:
        return socket.create_server((host, port), family=family)
    except (OSError, OverflowError) as error:
        raise OSError(f"Cannot listen on {host}, port {port} ({error}). Choose another --host or --port.") from None


def _build_app(name: str, tokenizer: Any, engine: Engine) -> FastAPI:
    """Builds transformers' app with our handlers, for the one model that the engine runs."""
    # Every endpoint's parser of reasoning and tool calls looks at the tokenizer first.
    tokenizer.response_template = find_response_template(tokenizer, engine.model.config)
    state = GenerationState(continuous_batching=True)
    loader = _PreloadedModel(engine.model, tokenizer)
    manager = ModelManager(loader, state, force_model=name, engine_connection=Relay(engine).connection)
    app = build_server(
        manager,
        ChatHandler(manager, state, engine),
        TextHandler(manager, state, engine),
        ResponsesHandler(manager, state, engine),
        transcription_handler=UnsupportedEndpoint(),
        systemone_handler=UnsupportedEndpoint(),
    )
    app.router.routes = [route for route in app.routes if route.path not in _MODEL_MANAGEMENT_PATHS]

    # The OpenAI protocol has this endpoint, and transformers lacks it.
    @app.get("/v1/models/{model:path}")
    def retrieve(model: str) -> Any:
        check_model_name(model, name)
        return manager.list_models()[0]

    return app


class _PreloadedModel(ModelLoader):
    """Answers transformers' questions about a model from the one that is loaded already."""

    def __init__(self, model: Any, tokenizer: Any) -> None:
        super().__init__()
        self._model = model
        self._tokenizer = tokenizer

    def load_config(self, model_id: str) -> tuple[Any, Any]:
        """Returns the model's configuration, and a copy of its generation config."""
        return self._model.config.get_text_config(), copy.deepcopy(self._model.generation_config)

    def load_processor(self, model_id: str) -> Any:
        """Returns the model's tokenizer."""
        return self._tokenizer


class _Server(uvicorn.Server):
    """Runs the app and stops promptly. uvicorn alone waits for open uploads and answers, which can take minutes."""

    def __init__(self, app: FastAPI, engine: Engine, uploads: Uploads) -> None:
        super().__init__(uvicorn.Config(app))
        self._engine = engine
        self._uploads = uploads

    async def shutdown(self, sockets: Any = None) -> None:
        """Ends every open upload and answer with an error, and then shuts down as usual."""
        self._uploads.end_all()
        self._engine.end_all(Refusal("The server is shutting down.", status=503))
        await super().shutdown(sockets)
