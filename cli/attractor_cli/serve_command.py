"""Defines `attractor serve`, which puts a model behind an OpenAI-compatible server."""

import os
from argparse import Namespace

from packaging.specifiers import SpecifierSet

from attractor_data.errors import require

from .arguments import Subcommands, add_command, add_language_model, at_least
from .loading import language_model_loader

# The server builds on private classes of transformers, which change between its minor releases. The extra `serve` in
# pyproject.toml allows the same versions.
TESTED_TRANSFORMERS = ">=5.27.1,<5.28"


def add_commands(commands: Subcommands) -> None:
    """Adds `serve` to the subcommands of `attractor`."""
    parser = add_command(commands, "serve", _serve, "Serve a model over the OpenAI protocol, on transformers' server.")
    add_language_model(parser)
    parser.add_argument(
        "--host", default="127.0.0.1", help="Listen on this address. By default only this machine can connect."
    )
    parser.add_argument(
        "--port",
        type=at_least(0),
        default=8000,
        metavar="N",
        help="Listen on this port, or with 0 on any free one. The default is %(default)s.",
    )
    parser.add_argument(
        "--api_key", metavar="KEY", help="Require this bearer token. The variable ATTRACTOR_API_KEY also sets it."
    )
    parser.add_argument(
        "--max_queue",
        type=at_least(1),
        default=256,
        metavar="N",
        help="Answer with status 429 while this many requests are open. The default is %(default)s.",
    )
    parser.add_argument(
        "--max_model_len",
        type=at_least(4),
        metavar="N",
        help="Serve a context of this many tokens. The default is the model's own, or as much of it as the cache holds "
        "in 1 GB on a CPU or in half of a GPU's free memory.",
    )


def _serve(arguments: Namespace) -> None:
    """Serves the model until the process is stopped."""
    # These packages are optional. If one is missing, `require` says to install the extra `serve`.
    for module in ("fastapi", "openai", "uvicorn"):
        require(module, "serve")
    _check_transformers_version()
    from attractor_serving import serve

    api_key = _api_key(arguments)
    load_model = language_model_loader(arguments)
    serve(
        arguments.model,
        load_model,
        arguments.host,
        arguments.port,
        api_key,
        arguments.max_queue,
        arguments.max_model_len,
    )


def _check_transformers_version() -> None:
    """Raises before the server's imports could fail, unless transformers is a version that it was tested with."""
    import transformers  # This takes seconds, so it is not imported for the other commands or for --help.

    if not SpecifierSet(TESTED_TRANSFORMERS).contains(transformers.__version__, prereleases=True):
        raise ValueError(
            f"The server does not support transformers {transformers.__version__}. "
            f'Run: pip install "transformers{TESTED_TRANSFORMERS}"'
        )


def _api_key(arguments: Namespace) -> str | None:
    """Returns the key that clients must send, from the flag or else the environment, or None if there is none.

    An empty key is refused, since it would protect nothing.
    """
    api_key = os.environ.get("ATTRACTOR_API_KEY") if arguments.api_key is None else arguments.api_key
    if api_key is None:
        return None
    if not api_key.strip():
        raise ValueError("The API key is empty. Give one, or leave out --api_key and ATTRACTOR_API_KEY.")
    return api_key.strip()
