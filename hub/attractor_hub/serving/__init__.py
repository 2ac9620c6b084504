"""`attractor serve`: the OpenAI protocol for one model, on transformers' server and its continuous batching."""

from .app import Load, serve  # noqa: F401
from .limits import MAX_REQUESTED_PASSES  # noqa: F401
from .uploads import MAX_REQUEST_BYTES  # noqa: F401
