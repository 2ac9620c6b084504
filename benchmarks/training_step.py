"""Time of a forward and backward pass at 6 iterations, against the baseline."""

from argparse import ArgumentParser, Namespace
from contextlib import nullcontext
from statistics import median
from typing import Any

import torch

from attractor_training.loop.description import compile_layers
from attractor_training.loop.hardware import has_fast_bfloat16
from harness import arguments_parser, attractor, baseline, interleaved, ratio, timed
from modeling_attractor.private_apis import compiler_settings


def forward_and_backward(model: Any, tokens: torch.Tensor, bfloat16: bool, **options: Any) -> None:
    with torch.autocast(model.device.type, torch.bfloat16, enabled=bfloat16):
        loss = model.train()(tokens, labels=tokens, use_cache=False, **options).loss
    loss.backward()
    model.zero_grad()


def add_precision(parser: ArgumentParser) -> None:
    parser.add_argument("--precision", choices=("bfloat16", "float32"), help="default: bfloat16 where it is native")


def uses_bfloat16(arguments: Namespace) -> bool:
    return arguments.precision == "bfloat16" if arguments.precision else has_fast_bfloat16(arguments.device)


def main() -> None:
    parser = arguments_parser(__doc__, repeats=31)  # on a shared machine, fewer leave the ratio unsettled
    add_precision(parser)
    parser.add_argument("--compile", action="store_true", help="compile both models' layers, as --torch_compile does")
    parser.add_argument("--shape", type=int, nargs=2, default=(2, 512), metavar=("ROWS", "TOKENS"))
    arguments = parser.parse_args()
    device, bfloat16 = arguments.device, uses_bfloat16(arguments)
    ours, plain = attractor(device), baseline(device)
    if arguments.compile:
        assert ours.model.attractor is not None
        compile_layers([*ours.model.layers, *ours.model.attractor.layers, *plain.model.layers])
    tokens = torch.randint(ours.config.vocab_size, tuple(arguments.shape), device=device)
    measures = {
        "baseline": timed(lambda: forward_and_backward(plain, tokens, bfloat16), device),
        "ours": timed(lambda: forward_and_backward(ours, tokens, bfloat16, skip_logits=True), device),
    }
    with compiler_settings() if arguments.compile else nullcontext():
        times = interleaved(measures, arguments.repeats)
    print(f"{len(tokens)} x {tokens.shape[1]} tokens, {'bfloat16 autocast' if bfloat16 else 'float32'}")
    print(f"baseline {median(times['baseline']):.3g} s, ours {median(times['ours']):.3g} s")
    print(f"ours ÷ baseline: {ratio(times['ours'], times['baseline'])}")


if __name__ == "__main__":
    main()
