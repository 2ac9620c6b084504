"""Starts `attractor serve` or vLLM on this machine, and plays the clients that the benchmarks of serving time."""

import socket
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from functools import partial
from typing import Any, NamedTuple

import openai
import psutil
import torch
from tokenizers import Tokenizer, models, pre_tokenizers
from transformers import PreTrainedTokenizerFast

NUM_CLIENTS = 16
NUM_NEW_TOKENS = 64
# A client only waits for the server, so its clock needs no accelerator to finish.
CLIENT_DEVICE = torch.device("cpu")
_LOOPBACK = "127.0.0.1"


class Server(NamedTuple):
    """This gives access to a running server.

    Attributes:
        complete: A function that sends a completion request, with the arguments of OpenAI's client.
        process: The server's process.
        address: The address of the server's root, such as `http://127.0.0.1:8000`.
    """

    complete: Callable[..., Any]
    process: psutil.Process
    address: str


def client_prompts() -> list[list[int]]:
    """Returns the token ids of each client's prompt. The prompts all differ, and have from 16 to 61 tokens."""
    prompts = []
    for client in range(NUM_CLIENTS):
        length = 16 + 3 * client
        prompts.append([(7 * position + client) % 1000 for position in range(length)])
    return prompts


def save_for_serving(model: Any, folder: str) -> None:
    """Saves a model that never ends an answer early, with a tokenizer whose words are "a", "b" and numbers.

    Args:
        model: The model. It loses its end token.
        folder: Where to save both.
    """
    model.config.eos_token_id = None
    model.generation_config.eos_token_id = None
    model.save_pretrained(folder)

    vocabulary = {"a": 0, "b": 1} | {str(token_id): token_id for token_id in range(2, model.config.vocab_size)}
    tokenizer = Tokenizer(models.WordLevel(vocabulary, unk_token="a"))
    tokenizer.pre_tokenizer = pre_tokenizers.Whitespace()
    PreTrainedTokenizerFast(tokenizer_object=tokenizer).save_pretrained(folder)


@contextmanager
def attractor_server(folder: str, device: torch.device, *flags: str) -> Iterator[Server]:
    """Runs `attractor serve` in another process.

    Args:
        folder: The saved model.
        device: The device to serve it on.
        *flags: Further arguments of the command.

    Yields:
        The server, which is killed when the `with` block ends.
    """
    with _running([sys.executable, "-m", "attractor_cli", "serve", folder, "--device", str(device), *flags]) as server:
        yield server._replace(complete=partial(server.complete, model=folder))


@contextmanager
def vllm_server(folder: str, *flags: str) -> Iterator[Server]:
    """Runs `vllm serve` in another process. Its answers never end early.

    Args:
        folder: The saved model, or its name on the Hub.
        *flags: Further arguments of the command.

    Yields:
        The server, which is killed when the `with` block ends.
    """
    with _running([sys.executable, "-m", "vllm.entrypoints.cli.main", "serve", folder, *flags]) as server:
        yield server._replace(complete=partial(server.complete, model=folder, extra_body={"ignore_eos": True}))


@contextmanager
def _running(command: list[str]) -> Iterator[Server]:
    """Starts a server on a free port of this machine, waits until it answers, and in the end kills its processes."""
    with socket.create_server((_LOOPBACK, 0)) as placeholder:
        port = placeholder.getsockname()[1]
    address = f"http://{_LOOPBACK}:{port}"
    http_client = openai.DefaultHttpxClient(trust_env=False)  # A proxy would add time of its own.
    client = openai.OpenAI(base_url=f"{address}/v1", api_key="none", max_retries=0, http_client=http_client)

    with tempfile.TemporaryFile("w+") as log:
        process = psutil.Popen(
            [*command, "--host", _LOOPBACK, "--port", str(port)], stdout=log, stderr=subprocess.STDOUT
        )
        while not _answers(client):
            if process.poll() is not None:
                log.seek(0)
                raise SystemExit(f"{log.read()}\nThe server did not start.")
            time.sleep(0.5)
        try:
            yield Server(client.completions.create, process, address)
        finally:
            for member in [*process.children(recursive=True), process]:
                with suppress(psutil.NoSuchProcess):
                    member.kill()


def _answers(client: openai.OpenAI) -> bool:
    """Tells whether the client's server has started."""
    try:
        client.models.list()
    except openai.APIConnectionError:
        return False
    return True


class Clients:
    """The clients each send one prompt to a server, and stream its answer.

    Args:
        server: The server.
        num_at_once: How many clients may wait for an answer at the same time.
        prompts: The token ids of each client's prompt. The default is `client_prompts()`.

    Attributes:
        first_token_seconds: For each request so far, the time from the start of its round to its first token.
    """

    def __init__(self, server: Server, num_at_once: int, prompts: list[list[int]] | None = None) -> None:
        self.server = server
        self.num_at_once = num_at_once
        self.prompts = prompts or client_prompts()
        self.first_token_seconds: list[float] = []

    def run_round(self) -> None:
        """Sends every client's prompt, and returns when all answers are complete."""
        ask = partial(self._ask, round_started=time.perf_counter())
        with ThreadPoolExecutor(self.num_at_once) as pool:
            list(pool.map(ask, self.prompts))

    def _ask(self, prompt: list[int], round_started: float) -> None:
        """Streams the answer to one prompt, and notes when its first token arrives."""
        chunks = self.server.complete(prompt=prompt, max_tokens=NUM_NEW_TOKENS, temperature=0, stream=True)
        next(chunks)
        self.first_token_seconds.append(time.perf_counter() - round_started)
        list(chunks)
