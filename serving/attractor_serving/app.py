"""Puts the parts together, and listens."""

import copy
import ipaddress
import logging
from collections.abc import Callable
from socket import AF_INET, AF_INET6, create_server
from typing import Any

import uvicorn
from transformers.cli.serving.model_manager import ModelLoader, ModelManager
from transformers.cli.serving.server import build_server
from transformers.cli.serving.utils import GenerationState

from attractor_data.tokenization.default_templates import PLAIN_CHAT_TEMPLATE

from .admission import USUAL_QUEUE, guard
from .completions import ChatHandler, TextHandler
from .engine import Engine
from .handler import NotServed, check_model
from .refusals import Refusal
from .relay import Relay
from .responses import ResponsesHandler
from .uploads import MAX_REQUEST_BYTES, Uploads

logger = logging.getLogger(__name__)

# transformers' server has these, and any client could unload the model with them.
_MODEL_MANAGEMENT_PATHS = ("/reset", "/load_model")

Load = Callable[..., tuple[Any, Any]]
"""Returns a model and its tokenizer."""


class _Loaded(ModelLoader):
    """transformers' own cannot load a custom model."""

    def __init__(self, model: Any, tokenizer: Any) -> None:
        super().__init__()
        self._model, self._tokenizer = model, tokenizer

    def load_config(self, model_id: str) -> tuple[Any, Any]:
        return self._model.config.get_text_config(), copy.deepcopy(self._model.generation_config)

    def load_processor(self, model_id: str) -> Any:
        return self._tokenizer


class _Server(uvicorn.Server):
    def __init__(self, app: Any, engine: Engine, uploads: Uploads) -> None:
        super().__init__(uvicorn.Config(app))
        self._engine = engine
        self._uploads = uploads

    async def shutdown(self, sockets: Any = None) -> None:
        """uvicorn waits for open uploads and answers, which can take minutes."""
        self._uploads.end_all()
        self._engine.end_all(Refusal("The server is shutting down.", status=503))
        await super().shutdown(sockets)


def warn_if_open(address: str, api_key: str | None) -> None:
    if not api_key and not ipaddress.ip_address(address).is_loopback:
        logger.warning(
            "Anyone who can reach %s can use this server. Give --api_key, or set ATTRACTOR_API_KEY.", address
        )


def serve(
    name: str, load: Load, host: str, port: int, api_key: str | None = None, max_queue: int = USUAL_QUEUE
) -> None:
    """Until it is interrupted."""
    model, tokenizer = load()
    tokenizer.chat_template = tokenizer.chat_template or PLAIN_CHAT_TEMPLATE
    try:
        socket = create_server((host, port), family=AF_INET6 if ":" in host else AF_INET)
    except (OSError, OverflowError) as error:
        raise OSError(f"Cannot listen on {host}, port {port} ({error}). Choose another --host or --port.") from None
    with socket, Engine(model) as engine:
        warn_if_open(socket.getsockname()[0], api_key)
        relay, state = Relay(engine), GenerationState(continuous_batching=True)
        manager = ModelManager(_Loaded(model, tokenizer), state, force_model=name, engine_connection=relay.connection)
        handlers = (kind(manager, state, engine) for kind in (ChatHandler, TextHandler, ResponsesHandler))
        app = build_server(manager, *handlers, NotServed(), NotServed())
        app.router.routes = [route for route in app.routes if route.path not in _MODEL_MANAGEMENT_PATHS]

        @app.get("/v1/models/{model:path}")
        def retrieve(model: str) -> Any:
            check_model(model, name)
            return manager.list_models()[0]

        uploads = Uploads(max_bytes=max_queue * MAX_REQUEST_BYTES)
        guard(app, api_key, max_queue, uploads)
        print(f"Serving {name} at http://{host}:{socket.getsockname()[1]}/v1", flush=True)
        _Server(app, engine, uploads).run(sockets=[socket])
