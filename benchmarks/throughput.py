"""Measures the tokens a second of the training loop, and of the data stream that feeds it.

    python benchmarks/throughput.py --data TEXT --repeats 3

The loop trains `tiny-solved`, and its FLOPs are given as a share of the fastest matrix product on the same device.
The stream reads, tokenizes and packs the text by itself. A GPU is kept busy if the stream is faster than its training.
"""

import json
import tempfile
from functools import partial
from pathlib import Path
from statistics import harmonic_mean
from typing import Any

import torch

from attractor_data.text.corpus import open_corpus
from attractor_data.text.split import Split
from attractor_data.tokenization.encoder import DocumentEncoder
from attractor_hub.loading import load_tokenizer
from attractor_training.accelerator import mixed_precision
from attractor_training.recipes.loading import load_recipe
from attractor_training.tasks.packing import PackedStream
from attractor_training.train import train
from harness import benchmark_parser, prepare_process, timer_for

NUM_STEPS = 100
# The rate of training leaves out this many of the first steps.
NUM_WARM_UP_STEPS = 20
CPU_MATRIX_SIZES = (512, 1024, 2048)
ACCELERATOR_MATRIX_SIZES = (4096, 8192)

# The stream's batch is one GPU's share of the paper's batch.
STREAM_ROWS = 32
STREAM_LENGTH = 2048
NUM_STREAM_BATCHES = 40


def peak_flops_per_second(device: torch.device, dtype: torch.dtype, repeats: int) -> float:
    """Multiplies square matrices of several sizes, to find the most that a device can compute.

    Args:
        device: The device.
        dtype: The dtype of the matrices.
        repeats: How many times each product is timed.

    Returns:
        The FLOPs a second of the fastest product.
    """
    sizes = CPU_MATRIX_SIZES if device.type == "cpu" else ACCELERATOR_MATRIX_SIZES
    rates = []
    for size in sizes:
        matrix = torch.randn(size, size, device=device, dtype=dtype)
        timer = timer_for(partial(torch.mm, matrix, matrix.T), device)
        best_seconds = min(timer() for _ in range(repeats))
        # A product of two square matrices takes size³ multiplications and as many additions.
        rates.append(2 * size**3 / best_seconds)
    return max(rates)


def print_training_rate(steps: list[dict[str, Any]], peak: float) -> None:
    """Prints the tokens a second of a run, and its FLOPs as a share of the peak.

    Args:
        steps: The metrics that the run logged for each step.
        peak: The most FLOPs a second that the device can compute.
    """
    # All steps have the same number of tokens, so the rate over all of them is the harmonic mean of their rates.
    tokens_per_second = harmonic_mean([step["tokens_per_second"] for step in steps])
    # A step logs the FLOPs and the tokens of the whole run so far.
    flops_per_token = (steps[-1]["flops"] - steps[0]["flops"]) / (steps[-1]["tokens"] - steps[0]["tokens"])
    share = tokens_per_second * flops_per_token / peak
    print(f"tiny-solved: {tokens_per_second:,.0f} tokens a second, {share:.0%} of a peak of {peak / 1e9:.0f} GFLOP/s")


def stream_tokens_per_second(split: Split, encoder: DocumentEncoder, num_workers: int) -> float:
    """Takes batches from a new data stream as fast as it yields them.

    Args:
        split: The corpus, divided into training and validation documents. The stream reads the former.
        encoder: The encoder that turns a document into tokens.
        num_workers: The number of threads that read and tokenize.

    Returns:
        The tokens a second, with the time to start and to close the stream.
    """

    def take_batches() -> None:
        """Starts a stream, takes `NUM_STREAM_BATCHES` batches from it, and closes it."""
        # Each lane supplies one row of a batch, and this process takes all of them.
        stream = PackedStream(
            split,
            encoder,
            sequence_length=STREAM_LENGTH,
            lanes=STREAM_ROWS,
            own_lanes=range(STREAM_ROWS),
            seed=0,
            workers=num_workers,
        )
        for _ in range(NUM_STREAM_BATCHES):
            next(stream)
        stream.close()

    timer = timer_for(take_batches, torch.device("cpu"))
    return STREAM_ROWS * STREAM_LENGTH * NUM_STREAM_BATCHES / timer()


def main() -> None:
    """Runs the benchmark."""
    parser = benchmark_parser(__doc__, repeats=10)
    parser.add_argument("--data", required=True, help="the text to train on")
    parser.add_argument(
        "--workers", type=int, nargs="+", default=[1, 2], help="the stream's numbers of threads to try (default: 1 2)"
    )
    arguments = parser.parse_args()
    best_device = torch.accelerator.current_accelerator(check_available=True) or torch.device("cpu")
    if arguments.device.type != best_device.type:
        parser.error("Training takes the best device there is. To hide a GPU from it, set CUDA_VISIBLE_DEVICES.")
    prepare_process()

    recipe = load_recipe("tiny-solved", data=arguments.data, max_steps=NUM_STEPS, eval_documents=1)
    with tempfile.TemporaryDirectory() as folder:
        train(recipe, folder)
        steps = [json.loads(line) for line in Path(folder, "metrics.jsonl").read_text().splitlines()]
        encoder = DocumentEncoder(load_tokenizer(folder))
    dtype = torch.bfloat16 if mixed_precision(recipe) == "bf16" else torch.float32
    print_training_rate(steps[NUM_WARM_UP_STEPS:], peak_flops_per_second(arguments.device, dtype, arguments.repeats))

    split = Split.hold_out(open_corpus(arguments.data), 1)
    for num_workers in arguments.workers:
        rate = stream_tokens_per_second(split, encoder, num_workers)
        print(f"data stream, {num_workers} worker(s): {rate:,.0f} tokens a second")


if __name__ == "__main__":
    main()
