"""Measures the throughput of batched generation and of `attractor serve`, at 140m.

    python benchmarks/serving.py

It has three parts. The first compares `generate_batch` with a plain Transformer in the same engine. The second starts a
server on this machine, and compares many clients at once with one after another. The third checks that a small request
stays fast while another client sends a very expensive one.

140m is the preset with 140 million parameters, here with random weights. The engine is transformers' continuous
batching. The things that are compared take turns, and a round times each of them once.
"""

import subprocess
import sys
import tempfile
import time
import warnings
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from functools import partial
from statistics import median
from typing import Any, NamedTuple

import openai
import psutil
import torch
from tokenizers import Tokenizer, models, pre_tokenizers
from transformers import ContinuousBatchingConfig, GenerationConfig, PreTrainedTokenizerFast

from harness import benchmark_parser, format_ratio, prepare_process, take_turns, timer_for
from random_models import attractor_model, baseline_model

NUM_CLIENTS = 16
NUM_NEW_TOKENS = 64
# The server refuses the first two of these requests, and works on the third. With `solver_tol=0` a solve makes all of
# its iterations, and with `solver_block_size=1` every token of the prompt gets a solve of its own.
EXPENSIVE_REQUESTS: dict[str, dict[str, Any]] = {
    "4 MB of prompt": {"prompt": "a b " * 10**6},
    "1,024 iterations for each token": {"solver_tol": 0, "solver_max_iter": 1024, "solver_block_size": 1},
    "1,024 iterations, which are allowed": {"solver_tol": 0, "solver_max_iter": 1024},
}
EXPENSIVE_REQUEST_TIMEOUT_SECONDS = 8
SECONDS_BETWEEN_MEMORY_READINGS = 0.005
# A client only waits for the server, so its clock needs no accelerator to finish.
CLIENT_DEVICE = torch.device("cpu")


class Server(NamedTuple):
    """This pair gives access to a running server.

    Attributes:
        complete: A function that sends a completion request, with the arguments of OpenAI's client.
        process: The server's process.
    """

    complete: Callable[..., Any]
    process: psutil.Process


def _client_prompts() -> list[list[int]]:
    """Returns the token ids of each client's prompt. The prompts all differ, and have from 16 to 61 tokens."""
    prompts = []
    for client in range(NUM_CLIENTS):
        length = 16 + 3 * client
        prompts.append([(7 * position + client) % 1000 for position in range(length)])
    return prompts


def compare_generate_batch(attractor: Any, repeats: int) -> None:
    """Prints the time that `generate_batch` takes for all prompts, as a ratio to a plain Transformer's.

    Args:
        attractor: The Attractor model.
        repeats: The number of rounds.
    """
    timers = {}
    for name, model in (("attractor", attractor), ("baseline", baseline_model(attractor.device))):
        # No token has the id -1, so no answer ends early.
        generation_config = GenerationConfig(max_new_tokens=NUM_NEW_TOKENS, eos_token_id=-1)
        # These blocks are the pages of transformers' key-value cache.
        batching_config = ContinuousBatchingConfig(
            num_blocks=2 * NUM_CLIENTS, max_batch_tokens=256, allow_block_sharing=False
        )
        generate = partial(model.generate_batch, _client_prompts(), generation_config, batching_config)
        timers[name] = timer_for(generate, model.device)
    seconds = take_turns(timers, repeats)
    ratio = format_ratio(seconds["attractor"], seconds["baseline"])
    print(f"generate_batch ÷ a plain Transformer's {median(seconds['baseline']):.1f} s: {ratio}", flush=True)


def _save_for_serving(model: Any, folder: str) -> None:
    """Saves a model that never ends an answer early, with a tokenizer whose words are "a", "b" and numbers."""
    model.config.eos_token_id = None
    model.generation_config.eos_token_id = None
    model.save_pretrained(folder)

    vocabulary = {"a": 0, "b": 1} | {str(token_id): token_id for token_id in range(2, model.config.vocab_size)}
    tokenizer = Tokenizer(models.WordLevel(vocabulary, unk_token="a"))
    tokenizer.pre_tokenizer = pre_tokenizers.Whitespace()
    PreTrainedTokenizerFast(tokenizer_object=tokenizer).save_pretrained(folder)


@contextmanager
def serve(model: Any) -> Iterator[Server]:
    """Runs `attractor serve` in another process, on a free port of this machine.

    Args:
        model: The model to serve.

    Yields:
        The server, which is killed when the `with` block ends.
    """
    with tempfile.TemporaryDirectory() as folder:
        _save_for_serving(model, folder)
        command = [sys.executable, "-m", "attractor_cli", "serve", folder, "--port", "0", "--device", str(model.device)]
        with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL, text=True) as process:
            try:
                assert process.stdout is not None
                address = process.stdout.readline().split()[-1]  # The server's first line ends with its address.
                http_client = openai.DefaultHttpxClient(trust_env=False)  # A proxy would add time of its own.
                client = openai.OpenAI(base_url=address, api_key="none", max_retries=0, http_client=http_client)
                yield Server(partial(client.completions.create, model=folder), psutil.Process(process.pid))
            finally:
                process.kill()


class Clients:
    """The clients each send one prompt to a server, and stream its answer.

    Args:
        server: The server.
        num_at_once: How many clients may wait for an answer at the same time.

    Attributes:
        first_token_seconds: For each request so far, the time from the start of its round to its first token.
    """

    def __init__(self, server: Server, num_at_once: int) -> None:
        self.server = server
        self.num_at_once = num_at_once
        self.first_token_seconds: list[float] = []

    def run_round(self) -> None:
        """Sends every client's prompt, and returns when all answers are complete."""
        ask = partial(self._ask, round_started=time.perf_counter())
        with ThreadPoolExecutor(self.num_at_once) as pool:
            list(pool.map(ask, _client_prompts()))

    def _ask(self, prompt: list[int], round_started: float) -> None:
        """Streams the answer to one prompt, and notes when its first token arrives."""
        chunks = self.server.complete(prompt=prompt, max_tokens=NUM_NEW_TOKENS, stream=True)
        next(chunks)
        self.first_token_seconds.append(time.perf_counter() - round_started)
        list(chunks)


def compare_concurrency(server: Server, repeats: int) -> None:
    """Prints the server's throughput and latency for one client at a time, and for all clients at once.

    Args:
        server: The server.
        repeats: The number of rounds.
    """
    groups = {"in turn": Clients(server, 1), "at once": Clients(server, NUM_CLIENTS)}
    timers = {name: timer_for(clients.run_round, CLIENT_DEVICE) for name, clients in groups.items()}
    server.complete(prompt="a", max_tokens=2)  # One short request warms the server up, since a round takes long.
    seconds = take_turns(timers, repeats, warm_up=False)

    for name, clients in groups.items():
        tokens_per_second = NUM_CLIENTS * NUM_NEW_TOKENS / median(seconds[name])
        latency = median(clients.first_token_seconds)
        print(
            f"{clients.num_at_once} at a time: {tokens_per_second:.0f} tokens/s; "
            f"median first token after {latency:.1f} s"
        )
    ratio = format_ratio(seconds["in turn"], seconds["at once"])
    print(f"At once ÷ one after another, in tokens a second: {ratio}", flush=True)


def measure_beside_expensive_request(server: Server, description: str, fields: dict[str, Any]) -> None:
    """Prints how much an expensive request slows down small ones, and how much memory the server takes for it.

    Args:
        server: The server.
        description: A few words about the expensive request.
        fields: The fields of the request's body that make it expensive.
    """
    time_small_request = timer_for(partial(server.complete, prompt="a b", max_tokens=4), CLIENT_DEVICE)
    usual_seconds = median(time_small_request() for _ in range(5))
    usual_bytes = server.process.memory_info().rss

    def send_expensive_request() -> None:
        # The server may refuse the request, or the client may give up on it.
        """Sends the expensive request, and returns when it is answered, is refused or has timed out."""
        with suppress(openai.APIError):
            timeout = EXPENSIVE_REQUEST_TIMEOUT_SECONDS
            server.complete(prompt="a b " * 50, max_tokens=1, extra_body=fields, timeout=timeout)

    small_request_seconds: list[float] = []
    memory_readings = []
    with ThreadPoolExecutor(2) as pool:
        expensive_request = pool.submit(send_expensive_request)
        # Small requests follow one another for as long as the expensive one lasts, and there is at least one.
        while not expensive_request.done() or not small_request_seconds:
            small_request = pool.submit(time_small_request)
            while not small_request.done():
                memory_readings.append(server.process.memory_info().rss)
                time.sleep(SECONDS_BETWEEN_MEMORY_READINGS)
            small_request_seconds.append(small_request.result())

    slowdown = max(small_request_seconds) / usual_seconds
    extra_megabytes = (max(memory_readings) - usual_bytes) / 1e6
    print(f"Beside {description}: a small request takes at most {slowdown:.1f} x; memory {extra_megabytes:+.0f} MB")


def main() -> None:
    """Runs the benchmark."""
    arguments = benchmark_parser(__doc__, repeats=3).parse_args()
    prepare_process()
    warnings.filterwarnings("ignore", "deprecated")  # OpenAI's client warns of this for every completion request.
    attractor = attractor_model(arguments.device)

    compare_generate_batch(attractor, arguments.repeats)
    with serve(attractor) as server:
        compare_concurrency(server, arguments.repeats)
        for description, fields in EXPENSIVE_REQUESTS.items():
            measure_beside_expensive_request(server, description, fields)


if __name__ == "__main__":
    main()
