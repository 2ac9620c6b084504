"""Measures a forward and backward pass at 140m and 6 iterations, against a plain Transformer of the same size.

    python benchmarks/training_step.py --precision bfloat16

The two models take turns on the same random tokens. The optimizer's step is not included.

140m is the preset with 140 million parameters, the iterations are the solver's, and the baseline is the plain
Transformer. A round times each model once.
"""

from contextlib import nullcontext
from statistics import median

import torch

from attractor_training.loop.description import compile_layers
from harness import (
    add_precision_flag,
    benchmark_parser,
    format_ratio,
    prepare_process,
    take_turns,
    timer_for,
    uses_bfloat16,
)
from modeling_attractor.private_apis import compiler_settings
from random_models import attractor_model, baseline_model
from workloads import forward_and_backward


def main() -> None:
    """Prints each model's median time, and the median and the range of their ratio over the rounds."""
    # On a shared machine, fewer rounds leave the ratio unsettled.
    parser = benchmark_parser(__doc__, repeats=31)
    add_precision_flag(parser)
    parser.add_argument("--compile", action="store_true", help="compile both models' layers, as --torch_compile does")
    parser.add_argument(
        "--shape", type=int, nargs=2, default=(2, 512), metavar=("ROWS", "TOKENS"), help="the batch (default: 2 512)"
    )
    arguments = parser.parse_args()
    prepare_process()
    device = arguments.device
    bfloat16 = uses_bfloat16(arguments)
    num_rows, length = arguments.shape

    attractor = attractor_model(device)
    baseline = baseline_model(device)
    if arguments.compile:
        assert attractor.model.attractor is not None
        compile_layers([*attractor.model.layers, *attractor.model.attractor.layers, *baseline.model.layers])

    tokens = torch.randint(attractor.config.vocab_size, (num_rows, length), device=device)
    timers = {
        "baseline": timer_for(lambda: forward_and_backward(baseline, tokens, bfloat16), device),
        # With `skip_logits`, the loss is computed a few tokens at a time, as it is in training.
        "attractor": timer_for(lambda: forward_and_backward(attractor, tokens, bfloat16, skip_logits=True), device),
    }
    # `torch.compile` needs these settings for layers that run inside a solve.
    with compiler_settings() if arguments.compile else nullcontext():
        seconds = take_turns(timers, arguments.repeats)

    precision = "bfloat16 autocast" if bfloat16 else "float32"
    print(f"{num_rows} x {length} tokens, {precision}")
    print(f"baseline {median(seconds['baseline']):.3g} s, attractor {median(seconds['attractor']):.3g} s")
    print(f"attractor ÷ baseline: {format_ratio(seconds['attractor'], seconds['baseline'])}")


if __name__ == "__main__":
    main()
