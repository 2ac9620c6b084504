"""`attractor serve`, `convert` and `push`."""

import os
import sys
from argparse import Namespace
from pathlib import Path
from typing import Any

from attractor_data.errors import require
from attractor_hub.extensions import add_extension

from .options import add_command, add_language_model, at_least, model_loader


def add_commands(commands: Any) -> None:
    parser = add_command(commands, "serve", _serve, "answer the OpenAI protocol, on transformers' server")
    add_language_model(parser)
    parser.add_argument("--host", default="127.0.0.1", help="default: this machine only")
    parser.add_argument("--port", type=at_least(0), default=8000, metavar="N", help="default: 8000; 0 takes a free one")
    parser.add_argument(
        "--api_key", metavar="KEY", help="the bearer token that requests need; or set ATTRACTOR_API_KEY"
    )
    parser.add_argument(
        "--max_queue", type=at_least(1), default=256, metavar="N", help="open requests before a 429 (default: 256)"
    )

    parser = add_command(
        commands,
        "convert",
        _convert,
        "convert a checkpoint of the authors, TRM or HRM, or join trained weights to their backbone",
    )
    parser.add_argument("source", help="a folder or a Hub repository; of a puzzle model also a file")
    parser.add_argument("dir", help="a new folder for the converted model")
    parser.add_argument("--tokenizer", metavar="T", help="a tokenizer.json, a folder or a Hub repository")

    parser = add_command(commands, "push", _push, "publish a saved model on the Hub")
    parser.add_argument("dir", help="the folder of a saved model")
    parser.add_argument("repo_id", help="owner/name")
    parser.add_argument("--private", action="store_true", help="create the repository private")
    parser.add_argument(
        "--publish_vocabulary", action="store_true", help="allow a public tokenizer that lists the words of your data"
    )
    parser.add_argument("--dry_run", action="store_true", help="check and list the files, and upload nothing")
    add_extension(parser)


def _serve(arguments: Namespace) -> None:
    for module in ("fastapi", "openai", "uvicorn"):
        require(module, "serve")
    from attractor_serving import serve

    key = os.environ.get("ATTRACTOR_API_KEY") if arguments.api_key is None else arguments.api_key
    if key is not None and not key.strip():
        raise ValueError("The API key is empty. Give one, or leave out --api_key and ATTRACTOR_API_KEY.")
    serve(
        arguments.model,
        model_loader(arguments),
        arguments.host,
        arguments.port,
        key and key.strip(),
        arguments.max_queue,
    )


def _convert(arguments: Namespace) -> None:
    from attractor_hub.convert import convert

    print(f"Saved in {convert(arguments.source, arguments.dir, arguments.tokenizer)}")


def _push(arguments: Namespace) -> None:
    from attractor_hub.push import files_to_publish, push
    from attractor_hub.records import RESULTS, read_record

    if fault := read_record(Path(arguments.dir, RESULTS)).get("diverged"):
        print(f"The run in this folder diverged: {fault}.", file=sys.stderr)
    options = {"private": arguments.private, "publish_vocabulary": arguments.publish_vocabulary}
    if not arguments.dry_run:
        print(f"Published at {push(arguments.dir, arguments.repo_id, **options)}")
        return
    files = files_to_publish(arguments.dir, arguments.repo_id, **options)
    print(f"Would upload to {arguments.repo_id}{' (private)' * arguments.private}:")
    for name, content in sorted(files.items()):
        print(f"{content.stat().st_size if isinstance(content, Path) else len(content):>15,}  {name}")
