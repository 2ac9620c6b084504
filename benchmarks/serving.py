"""Measures the throughput of batched generation and of `attractor serve`, at 140m.

    python benchmarks/serving.py

It has three parts. The first compares `generate_batch` with a plain Transformer in the same engine. The second starts a
server on this machine, and compares many clients at once with one after another. The third checks that a small request
stays fast while another client sends a very expensive one.

140m is the preset with 140 million parameters, here with random weights. The engine is transformers' continuous
batching. The things that are compared take turns, and a round times each of them once.
"""

import tempfile
import time
import warnings
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from functools import partial
from statistics import median
from typing import Any

import openai
from transformers import ContinuousBatchingConfig, GenerationConfig

from harness import benchmark_parser, format_ratio, prepare_process, take_turns, timer_for
from random_models import attractor_model, baseline_model
from servers import (
    CLIENT_DEVICE,
    NUM_CLIENTS,
    NUM_NEW_TOKENS,
    Clients,
    Server,
    attractor_server,
    client_prompts,
    save_for_serving,
)

# The server refuses the first two of these requests, and works on the third. With `solver_tol=0` a solve makes all of
# its iterations, and with `solver_block_size=1` every token of the prompt gets a solve of its own.
EXPENSIVE_REQUESTS: dict[str, dict[str, Any]] = {
    "4 MB of prompt": {"prompt": "a b " * 10**6},
    "1,024 iterations for each token": {"solver_tol": 0, "solver_max_iter": 1024, "solver_block_size": 1},
    "1,024 iterations, which are allowed": {"solver_tol": 0, "solver_max_iter": 1024},
}
EXPENSIVE_REQUEST_TIMEOUT_SECONDS = 8
SECONDS_BETWEEN_MEMORY_READINGS = 0.005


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
        generate = partial(model.generate_batch, client_prompts(), generation_config, batching_config)
        timers[name] = timer_for(generate, model.device)
    seconds = take_turns(timers, repeats)
    ratio = format_ratio(seconds["attractor"], seconds["baseline"])
    print(f"generate_batch ÷ a plain Transformer's {median(seconds['baseline']):.1f} s: {ratio}", flush=True)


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
    with tempfile.TemporaryDirectory() as folder:
        save_for_serving(attractor, folder)
        with attractor_server(folder, arguments.device) as server:
            compare_concurrency(server, arguments.repeats)
            for description, fields in EXPENSIVE_REQUESTS.items():
                measure_beside_expensive_request(server, description, fields)


if __name__ == "__main__":
    main()
