"""Measures how long `generate` takes for a token at 140m, against a plain Transformer of the same size.

    python benchmarks/decode.py

On a CPU, it first measures what the model gains by slicing its matrix products over the cores. The baseline has no such
optimization, so the comparison with the baseline then runs on one thread and without slicing.

140m is the preset with 140 million parameters, and the baseline is the plain Transformer. Both have random weights. To
slice a product is to cut its weight matrix into parts, so that all cores work on it. The models take turns, and a round
times each of them once.
"""

import math

import torch

from harness import benchmark_parser, prepare_process
from random_models import attractor_model, baseline_model
from workloads import decoding_timer, print_decoding_times, without_slicing

PROMPT_LENGTH = 512
# Each pair is a batch size and the length of the prompt.
SHAPES = ((1, PROMPT_LENGTH), (16, PROMPT_LENGTH), (1, 2048))
# The Attractor model is timed at each of these numbers of solver iterations for a token.
ITERATIONS = (6, 1)


def main() -> None:
    """Prints the gain from slicing on a CPU, and then each shape's time for a token as a ratio to the baseline's."""
    # There are many rounds of one token each, because a shared machine's speed changes within a second.
    arguments = benchmark_parser(__doc__, repeats=121).parse_args()
    prepare_process()
    attractor = attractor_model(arguments.device, max_position_embeddings=4096)
    baseline = baseline_model(arguments.device)

    if arguments.device.type == "cpu":
        timer = decoding_timer(attractor, 1, PROMPT_LENGTH)
        timers = {"unsliced": without_slicing(timer), "sliced": timer}
        print_decoding_times(f"{torch.get_num_threads()} thread(s)", timers, math.ceil(arguments.repeats / 4))

    torch.set_num_threads(1)
    for batch_size, prompt_length in SHAPES:
        timers = {"baseline": decoding_timer(baseline, batch_size, prompt_length)}
        for iterations in ITERATIONS:
            timer = decoding_timer(attractor, batch_size, prompt_length, solver_max_iter=iterations)
            timers[f"solver_max_iter={iterations}"] = without_slicing(timer)
        # A larger shape takes longer, so it gets fewer rounds.
        rounds = math.ceil(arguments.repeats * PROMPT_LENGTH / (batch_size * prompt_length))
        print_decoding_times(f"One thread, batch {batch_size}, {prompt_length}-token prompt", timers, rounds)


if __name__ == "__main__":
    main()
