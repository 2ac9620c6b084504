"""Measures our models in `vllm serve`, against stock models there and against `attractor serve`.

    python benchmarks/serving_in_vllm.py
    python benchmarks/serving_in_vllm.py --trained runs/mine

The first command compares the preset 140m at six iterations with a stock Transformer of its size, both with random
weights. The second compares a trained attractor on a pretrained backbone, at its own tolerance, with that backbone.
The servers run side by side and take turns, and a round times each of them once.
"""

import argparse
import re
import tempfile
import warnings
from contextlib import ExitStack
from statistics import median

import openai
import torch
from transformers import AutoTokenizer

from attractor_data.text.python_reference import PythonReferenceCorpus
from attractor_hub.loading import load_config
from harness import (
    add_precision_flag,
    benchmark_parser,
    format_ratio,
    prepare_process,
    take_turns,
    timer_for,
    uses_bfloat16,
)
from random_models import attractor_model, vllm_baseline_model
from servers import (
    CLIENT_DEVICE,
    NUM_CLIENTS,
    NUM_NEW_TOKENS,
    Clients,
    Server,
    attractor_server,
    client_prompts,
    save_for_serving,
    vllm_server,
)

# Both of vLLM's servers get this much memory for their caches, and so can share a device. Every round sends the same
# prompts, which a prefix cache would answer without reading them.
VLLM_FLAGS = [
    "--kv-cache-memory-bytes=1G",
    "--gpu-memory-utilization=0.2",
    "--max-model-len=256",
    "--no-enable-prefix-caching",
]
OURS = "ours in vLLM"
STOCK = "the stock model in vLLM"
OUR_SERVER = "ours in `attractor serve`"


def text_prompts(folder: str) -> list[list[int]]:
    """Returns prompts of real text, as long as the usual ones. A trained model's iterations depend on what it reads.

    Args:
        folder: The model whose tokenizer cuts the text.
    """
    tokenizer = AutoTokenizer.from_pretrained(folder)
    texts = PythonReferenceCorpus().read(0, NUM_CLIENTS)
    return [tokenizer.encode(text)[: len(usual)] for text, usual in zip(texts, client_prompts(), strict=True)]


def cached_tokens(server: Server) -> int:
    """Returns the number of tokens for which the cache of a vLLM `server` has room."""
    metrics = openai.DefaultHttpxClient(trust_env=False).get(f"{server.address}/metrics").text
    settings = dict(re.findall(r'(\w+)="(\d+)"', metrics.partition("vllm:cache_config_info{")[2].partition("}")[0]))
    return int(settings["num_gpu_blocks"]) * int(settings["block_size"])


def compare(servers: dict[str, Server], prompts: list[list[int]], repeats: int) -> None:
    """Prints each server's throughput for all clients at once, and our ratios to the stock model.

    Args:
        servers: The servers, by name.
        prompts: The token ids of each client's prompt.
        repeats: The number of rounds.
    """
    groups = {name: Clients(server, NUM_CLIENTS, prompts) for name, server in servers.items()}
    seconds = take_turns({name: timer_for(group.run_round, CLIENT_DEVICE) for name, group in groups.items()}, repeats)
    for name, rounds in seconds.items():
        print(f"{name}: {NUM_CLIENTS * NUM_NEW_TOKENS / median(rounds):.0f} tokens/s")
    print(f"Time ÷ the stock model's: {format_ratio(seconds[OURS], seconds[STOCK])}")
    print(f"Cache for a token ÷ the stock model's: {cached_tokens(servers[STOCK]) / cached_tokens(servers[OURS]):.2f}")
    if OUR_SERVER in servers:
        print(f"Throughput ÷ that of `attractor serve`: {format_ratio(seconds[OUR_SERVER], seconds[OURS])}")


def parse_arguments() -> argparse.Namespace:
    """Returns the benchmark's arguments."""
    parser = benchmark_parser(__doc__, repeats=5)
    add_precision_flag(parser)
    parser.add_argument("--trained", metavar="DIR", help="a finished run on a pretrained backbone")
    parser.add_argument("vllm_flags", nargs="*", help="after --, further flags for `vllm serve`")
    return parser.parse_args()


def main() -> None:
    """Runs the benchmark."""
    arguments = parse_arguments()
    prepare_process()
    warnings.filterwarnings("ignore", "deprecated")  # OpenAI's client warns of this for every completion request.
    dtype_flag = "--dtype=bfloat16" if uses_bfloat16(arguments) else "--dtype=float32"
    flags = [dtype_flag, *VLLM_FLAGS, *arguments.vllm_flags]

    with ExitStack() as stack:
        servers = {}
        if arguments.trained:
            ours = arguments.trained
            stock = load_config(ours).backbone_name
            prompts = text_prompts(ours)
        else:
            ours = stack.enter_context(tempfile.TemporaryDirectory())
            stock = stack.enter_context(tempfile.TemporaryDirectory())
            save_for_serving(attractor_model(torch.device("cpu")), ours)
            save_for_serving(vllm_baseline_model(torch.device("cpu")), stock)
            prompts = client_prompts()
            servers[OUR_SERVER] = stack.enter_context(
                attractor_server(ours, arguments.device, dtype_flag, "--max_model_len=256")
            )
        servers[OURS] = stack.enter_context(vllm_server(ours, *flags))
        servers[STOCK] = stack.enter_context(vllm_server(stock, *flags))
        compare(servers, prompts, arguments.repeats)


if __name__ == "__main__":
    main()
