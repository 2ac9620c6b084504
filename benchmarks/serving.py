"""Many clients at once against one after another, against a plain Transformer in the same engine, and beside a hog."""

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
from typing import Any

import openai
import psutil
import torch
from tokenizers import Tokenizer, models, pre_tokenizers
from transformers import ContinuousBatchingConfig, GenerationConfig, PreTrainedTokenizerFast

from harness import arguments_parser, attractor, baseline, interleaved, ratio, timed

CLIENTS, NEW_TOKENS = 16, 64
PROMPTS = [[(7 * n + client) % 1000 for n in range(16 + 3 * client)] for client in range(CLIENTS)]
HOGS: dict[str, dict[str, Any]] = {
    "4 MB of prompt": {"prompt": "a b " * 10**6},
    "1,024 passes for each token": {"solver_tol": 0, "solver_max_iter": 1024, "solver_block_size": 1},
    "1,024 passes, which are allowed": {"solver_tol": 0, "solver_max_iter": 1024},
}


def in_the_engine(model: Any) -> Callable[[], Any]:
    sizes = ContinuousBatchingConfig(num_blocks=2 * CLIENTS, max_batch_tokens=256, allow_block_sharing=False)
    return partial(model.generate_batch, PROMPTS, GenerationConfig(max_new_tokens=NEW_TOKENS, eos_token_id=-1), sizes)


@contextmanager
def served(model: Any) -> Iterator[tuple[Callable[..., Any], psutil.Process]]:
    words = Tokenizer(models.WordLevel({"a": 0, "b": 1} | {str(n): n for n in range(2, model.config.vocab_size)}, "a"))
    words.pre_tokenizer = pre_tokenizers.Whitespace()
    with tempfile.TemporaryDirectory() as folder:
        model.generation_config.eos_token_id = model.config.eos_token_id = None
        model.save_pretrained(folder)
        PreTrainedTokenizerFast(tokenizer_object=words).save_pretrained(folder)
        command = [sys.executable, "-m", "attractor_cli", "serve", folder, "--port", "0", "--device", str(model.device)]
        with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL, text=True) as process:
            assert process.stdout is not None
            address, direct = process.stdout.readline().split()[-1], openai.DefaultHttpxClient(trust_env=False)
            client = openai.OpenAI(base_url=address, api_key="none", max_retries=0, http_client=direct)
            try:
                yield partial(client.completions.create, model=folder), psutil.Process(process.pid)
            finally:
                process.kill()


def clients(complete: Callable[..., Any], at_once: int, firsts: list[float]) -> None:
    began = time.perf_counter()

    def ask(prompt: list[int]) -> None:
        chunks = complete(prompt=prompt, max_tokens=NEW_TOKENS, stream=True)
        next(chunks)
        firsts.append(time.perf_counter() - began)
        list(chunks)

    with ThreadPoolExecutor(at_once) as pool:
        list(pool.map(ask, PROMPTS))


def beside_hogs(complete: Callable[..., Any], process: psutil.Process) -> None:
    small = timed(partial(complete, prompt="a b", max_tokens=4), torch.device("cpu"))

    def hog(fields: dict[str, Any]) -> None:
        with suppress(openai.APIError):
            complete(prompt="a b " * 50, max_tokens=1, extra_body=fields, timeout=8)

    for name, fields in HOGS.items():
        usual, before, times, sizes = median(small() for _ in range(5)), process.memory_info().rss, list[float](), []
        with ThreadPoolExecutor(2) as pool:
            hogging = pool.submit(hog, fields)
            while not (hogging.done() and times):
                asking = pool.submit(small)
                while not asking.done():
                    sizes.append(process.memory_info().rss)
                    time.sleep(0.005)
                times.append(asking.result())
        grown = (max(sizes) - before) / 1e6
        print(f"Beside {name}: a small request takes at most {max(times) / usual:.1f} x; memory {grown:+.0f} MB")


def main() -> None:
    warnings.filterwarnings("ignore", "deprecated")  # the client's word on completions
    arguments = arguments_parser(__doc__, repeats=3).parse_args()
    device, ours = arguments.device, attractor(arguments.device)
    models = {"ours": ours, "plain": baseline(device)}
    times = interleaved({name: timed(in_the_engine(each), device) for name, each in models.items()}, arguments.repeats)
    print(
        f"generate_batch ÷ a plain Transformer's {median(times['plain']):.1f} s: {ratio(*times.values())}", flush=True
    )
    with served(ours) as (complete, process):
        firsts: dict[int, list[float]] = {1: [], CLIENTS: []}
        ways = {str(count): timed(partial(clients, complete, count, firsts[count]), device) for count in firsts}
        complete(prompt="a", max_tokens=2)
        in_turn, at_once = interleaved(ways, arguments.repeats, warm_up=False).values()
        for count, seconds in ((1, in_turn), (CLIENTS, at_once)):
            rate = CLIENTS * NEW_TOKENS / median(seconds)
            print(f"{count} at a time: {rate:.0f} tokens/s; median first token after {median(firsts[count]):.1f} s")
        print(f"At once ÷ one after another, in tokens a second: {ratio(in_turn, at_once)}", flush=True)
        beside_hogs(complete, process)


if __name__ == "__main__":
    main()
