"""Tokens a second of the training loop, as a share of the measured matrix-product peak, and of its data stream."""

import json
import tempfile
from functools import partial
from pathlib import Path
from statistics import fmean

import torch

from attractor_data.text.corpus import open_corpus
from attractor_data.text.split import Split
from attractor_data.tokenization.encoder import DocumentEncoder
from attractor_hub.loading import load_tokenizer
from attractor_training.recipes.loading import load_recipe
from attractor_training.recipes.schema import TextRecipe
from attractor_training.tasks.packing import PackedStream
from attractor_training.train import mixed_precision, train
from harness import arguments_parser, timed

STEPS, WARM_UP_STEPS = 100, 20


def peak_flops(device: torch.device, dtype: torch.dtype, repeats: int) -> float:
    best = 0.0
    for size in (512, 1024, 2048) if device.type == "cpu" else (4096, 8192):
        matrix = torch.randn(size, size, device=device, dtype=dtype)
        product = timed(partial(torch.mm, matrix, matrix.T), device)
        best = max(best, 2 * size**3 / min(product() for _ in range(repeats)))
    return best


def stream_rate(split: Split, encoder: DocumentEncoder, workers: int) -> float:
    """With one GPU's share of the paper's batch, and nothing waiting on it."""
    rows, length, batches = 32, 2048, 40

    def drain() -> None:
        stream = PackedStream(
            split, encoder, sequence_length=length, lanes=rows, own_lanes=range(rows), seed=0, workers=workers
        )
        for _ in range(batches):
            next(stream)
        stream.close()

    return rows * length * batches / timed(drain, torch.device("cpu"))()


def main() -> None:
    parser = arguments_parser(__doc__, repeats=10)
    parser.add_argument("--data", required=True)
    parser.add_argument("--workers", type=int, nargs="+", default=[1, 2])
    arguments = parser.parse_args()
    if arguments.device.type != (torch.accelerator.current_accelerator(True) or torch.device("cpu")).type:
        parser.error("training takes the best device there is; hide a GPU with CUDA_VISIBLE_DEVICES")
    recipe = load_recipe("tiny", data=arguments.data, max_steps=STEPS, eval_documents=1)
    assert isinstance(recipe, TextRecipe)

    with tempfile.TemporaryDirectory() as folder:
        train(recipe, folder)
        rows = [json.loads(line) for line in Path(folder, "metrics.jsonl").read_text().splitlines()][WARM_UP_STEPS:]
        encoder = DocumentEncoder(load_tokenizer(folder))
    peak = peak_flops(
        arguments.device, torch.bfloat16 if mixed_precision(recipe) == "bf16" else torch.float32, arguments.repeats
    )
    rate = 1 / fmean(1 / row["tokens_per_second"] for row in rows)
    flops = (rows[-1]["flops"] - rows[0]["flops"]) / (rows[-1]["tokens"] - rows[0]["tokens"])
    print(f"tiny: {rate:,.0f} tokens a second, {rate * flops / peak:.0%} of a peak of {peak / 1e9:.0f} GFLOP/s")

    split = Split.hold_out(open_corpus(arguments.data), 1)
    for workers in arguments.workers:
        print(f"data stream, {workers} worker(s): {stream_rate(split, encoder, workers):,.0f} tokens a second")


if __name__ == "__main__":
    main()
