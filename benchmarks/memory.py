"""Peak training memory: against the baseline, and against the number of iterations.

It counts what torch's allocator holds during a forward and backward pass, weights and gradients included.
"""

import weakref
from contextlib import nullcontext
from functools import partial
from typing import Any
from unittest.mock import patch

import torch
from torch._subclasses.fake_tensor import FakeTensorMode
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

from attractor_eval.pictures.figures import BLUE, ORANGE, figure
from attractor_training.loop.counters import allocated_peak
from harness import arguments_parser, attractor, baseline
from modeling_attractor import layers as lm_activations
from modeling_attractor import layers as lm_lean_activations
from training_step import add_precision, forward_and_backward, uses_bfloat16

ITERATIONS = (4, 16, 64)


class LiveTensors(TorchDispatchMode):
    """Adds up the results of operations while they live. It misses what a kernel allocates for itself."""

    def __init__(self) -> None:
        super().__init__()
        self.live = self.peak = 0

    def _free(self, size: int) -> None:
        self.live -= size

    def __torch_dispatch__(self, operation: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        def storages(tree: Any) -> list[torch.UntypedStorage]:
            return [leaf.untyped_storage() for leaf in tree_leaves(tree) if isinstance(leaf, torch.Tensor)]

        result = operation(*args, **kwargs or {})
        given = storages((args, kwargs))
        shares_memory = operation.is_view or operation is torch.ops.aten._lazy_clone.default  # but would seem new
        for storage in [] if shares_memory else storages(result):
            if not any(storage is other for other in given):
                self.live += storage.nbytes()
                weakref.finalize(storage, self._free, storage.nbytes())
        self.peak = max(self.peak, self.live)
        return result


def peak_gigabytes(model: Any, shape: tuple[int, int], bfloat16: bool, simulate: bool, **options: Any) -> float:
    weights = sum(weight.nbytes for weight in model.parameters())
    with FakeTensorMode(allow_non_fake_inputs=True) if simulate else nullcontext():
        tokens = torch.randint(model.config.vocab_size, shape, device=model.device)
        step = partial(forward_and_backward, model, tokens, bfloat16, **options)
        if not simulate:
            return (weights + allocated_peak(step, model.device)) / 1e9
        with LiveTensors() as tensors:
            step()
        return (weights + tensors.peak) / 1e9


def plain_norm(hidden: torch.Tensor, weight: torch.Tensor | None, _constants: Any, dtype: torch.dtype) -> torch.Tensor:
    return torch.nn.functional.rms_norm(hidden, hidden.shape[-1:], weight).to(dtype)


def main() -> None:
    parser = arguments_parser(__doc__, repeats=None)
    add_precision(parser)
    parser.add_argument("--simulate", action="store_true", help="count tensors without computing their values")
    parser.add_argument("--plot", metavar="FILE", help="draw memory against iterations")
    arguments = parser.parse_args()
    peak = partial(peak_gigabytes, bfloat16=uses_bfloat16(arguments), simulate=arguments.simulate)
    ours = attractor(arguments.device)

    plain, solved = peak(baseline(arguments.device), (4, 1024)), peak(ours, (4, 1024), skip_logits=True)
    print(f"4 x 1,024 tokens: baseline {plain:.2f} GB, ours {solved:.2f} GB, ours ÷ baseline {solved / plain:.2f}")
    plain_parts = {"squared ReLU": ("squared_relu", lambda x: x.relu().square()), "norm": ("normalized", plain_norm)}
    for part, replacement in plain_parts.items():
        with patch.object(lm_lean_activations, *replacement):
            print(f"ours with torch's own {part}: {peak(ours, (4, 1024), skip_logits=True):.2f} GB")
    with patch.object(lm_activations, "lean", None):
        print(f"ours as a saved model's own code runs it: {peak(ours, (4, 1024), skip_logits=True):.2f} GB")
    print(f"ours without the chunked loss: {peak(ours, (4, 1024)):.2f} GB")
    ours.activation_checkpointing_enable()
    print(f"ours with activation checkpointing: {peak(ours, (4, 1024), skip_logits=True):.2f} GB")
    ours.activation_checkpointing_disable()

    curves = {}
    for mode in ("neumann", "unrolled"):
        ours.config.gradient = mode
        curves[mode] = [peak(ours, (1, 512), skip_logits=True, solver_max_iter=count) for count in ITERATIONS]
        listed = ", ".join(f"{size:.3f} GB at {count}" for size, count in zip(curves[mode], ITERATIONS, strict=True))
        print(f"1 x 512 tokens, {mode}: {listed} iterations; last ÷ first {curves[mode][-1] / curves[mode][0]:.3f}")
    if arguments.plot:
        with figure(arguments.plot) as (axis,):
            for (mode, sizes), color in zip(curves.items(), (BLUE, ORANGE), strict=True):
                axis.plot(ITERATIONS, sizes, "o-", color=color, label=mode)
            axis.set(xlabel="solver iterations", ylabel="peak memory (GB)", title="Training 140m on 512 tokens")
            axis.set(xticks=ITERATIONS, ylim=(0, None))
            axis.legend(title="gradient")


if __name__ == "__main__":
    main()
