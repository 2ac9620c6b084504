"""Measures the peak memory of a training step at 140m, against a plain Transformer and against the iterations.

    python benchmarks/memory.py --precision bfloat16 --plot memory.png

The peak is the most that torch's allocator holds during a forward and backward pass. It includes the weights and the
gradients, but no optimizer. The benchmark also shows what each of the model's ways of saving memory is worth.

140m is the preset with 140 million parameters, and the baseline is a plain Transformer of that size. Two ways of
differentiating the solve are compared. "neumann", the default, records one iteration at the fixed point, so its memory
should not grow with the iterations. "unrolled" records every iteration.
"""

import weakref
from dataclasses import dataclass
from functools import partial
from typing import Any
from unittest.mock import patch

import torch
from torch import Tensor
from torch._subclasses.fake_tensor import FakeTensorMode
from torch.nn import functional as F
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

from attractor_eval.pictures.figures import BLUE, ORANGE, check_plot_path, figure
from attractor_training.loop.counters import allocated_peak
from harness import add_precision_flag, benchmark_parser, prepare_process, uses_bfloat16
from modeling_attractor import layers
from random_models import attractor_model, baseline_model
from workloads import forward_and_backward

# A shape is the number of rows and their length. The first is for the comparison with the baseline, and the second
# for the comparison of the numbers of iterations.
BATCH_SHAPE = (4, 1024)
ROW_SHAPE = (1, 512)
ITERATIONS = (4, 16, 64)
GRADIENT_COLORS = {"neumann": BLUE, "unrolled": ORANGE}


class LiveTensors(TorchDispatchMode):
    """Within this dispatch mode, the sizes of the tensors that operators return are added up while they are alive.

    `--simulate` uses it on fake tensors, which have shapes but no memory for an allocator to report. It misses what a
    kernel allocates for itself.

    Attributes:
        live_bytes: The size of the results that are alive now.
        peak_bytes: The largest that this size has been.
    """

    def __init__(self) -> None:
        super().__init__()
        self.live_bytes = 0
        self.peak_bytes = 0

    def __torch_dispatch__(self, operator: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        """Runs one operator, and counts each new storage in its result until that storage is freed."""
        result = operator(*args, **(kwargs or {}))
        # A copy-on-write clone has a storage of its own, but it shares the memory of its input as a view does.
        if operator.is_view or operator is torch.ops.aten._lazy_clone.default:
            return result

        input_storages = _storages_in((args, kwargs))
        for storage in _storages_in(result):
            is_new = all(storage is not input_storage for input_storage in input_storages)
            if is_new:
                self.live_bytes += storage.nbytes()
                weakref.finalize(storage, self._subtract, storage.nbytes())
        self.peak_bytes = max(self.peak_bytes, self.live_bytes)
        return result

    def _subtract(self, num_bytes: int) -> None:
        """Notes that a result of this size has been freed."""
        self.live_bytes -= num_bytes


def _storages_in(nested_values: Any) -> list[torch.UntypedStorage]:
    """Returns the storage of every tensor in nested tuples, lists and dictionaries."""
    return [leaf.untyped_storage() for leaf in tree_leaves(nested_values) if isinstance(leaf, Tensor)]


@dataclass(frozen=True)
class MemoryMeter:
    """A meter measures the peak memory of training steps.

    Attributes:
        bfloat16: Whether the steps run under bfloat16 autocast.
        simulate: Whether to add up the sizes of fake tensors, in place of computing the steps.
    """

    bfloat16: bool
    simulate: bool

    def peak_gigabytes(self, model: Any, shape: tuple[int, int], **options: Any) -> float:
        """Measures one step.

        Args:
            model: The language model.
            shape: The number of rows in the batch, and their length.
            **options: Further arguments of the model's `forward`.

        Returns:
            The peak in gigabytes, with the weights.
        """
        weight_bytes = sum(weight.nbytes for weight in model.parameters())
        draw_tokens = partial(torch.randint, model.config.vocab_size, shape, device=model.device)
        if self.simulate:
            with FakeTensorMode(allow_non_fake_inputs=True):
                tokens = draw_tokens()
                with LiveTensors() as live_tensors:
                    forward_and_backward(model, tokens, self.bfloat16, **options)
            step_bytes = live_tensors.peak_bytes
        else:
            step = partial(forward_and_backward, model, draw_tokens(), self.bfloat16, **options)
            step_bytes = allocated_peak(step, model.device)
        return (weight_bytes + step_bytes) / 1e9


def _plain_squared_relu(hidden: Tensor) -> Tensor:
    """Stands in for the model's squared ReLU, and lets autograd keep whatever it usually keeps."""
    return hidden.relu().square()


def _plain_norm(hidden: Tensor, weight: Tensor | None, _constants: Any, dtype: torch.dtype) -> Tensor:
    """Stands in for the norm that the model trains with on a CPU, and lets autograd keep whatever it usually keeps."""
    return F.rms_norm(hidden, hidden.shape[-1:], weight).to(dtype)


def print_savings(meter: MemoryMeter, attractor: Any) -> None:
    """Prints the peak of an Attractor model against the baseline's, and then with one change at a time.

    Three changes each remove one of the model's savings: its own squared ReLU, its own norm, and the chunked loss,
    which never holds the logits of a whole batch. The last change adds activation checkpointing.

    Args:
        meter: The meter to measure with.
        attractor: The Attractor model.
    """
    # With `skip_logits`, the loss is computed in chunks, as it is in training.
    measure_attractor = partial(meter.peak_gigabytes, attractor, BATCH_SHAPE, skip_logits=True)
    baseline_peak = meter.peak_gigabytes(baseline_model(attractor.device), BATCH_SHAPE)
    attractor_peak = measure_attractor()
    print(
        f"{BATCH_SHAPE[0]} x {BATCH_SHAPE[1]:,} tokens: baseline {baseline_peak:.2f} GB, "
        f"attractor {attractor_peak:.2f} GB, attractor ÷ baseline {attractor_peak / baseline_peak:.2f}"
    )

    with patch.object(layers, "squared_relu", _plain_squared_relu):
        print(f"with torch's own squared ReLU: {measure_attractor():.2f} GB")
    with patch.object(layers, "normalized", _plain_norm):
        print(f"with torch's own norm: {measure_attractor():.2f} GB")
    print(f"without the chunked loss: {meter.peak_gigabytes(attractor, BATCH_SHAPE):.2f} GB")
    attractor.activation_checkpointing_enable()
    print(f"with activation checkpointing: {measure_attractor():.2f} GB")
    attractor.activation_checkpointing_disable()


def measure_against_iterations(meter: MemoryMeter, attractor: Any, gradient: str) -> list[float]:
    """Measures and prints how the peak grows with the number of iterations.

    Args:
        meter: The meter to measure with.
        attractor: The Attractor model.
        gradient: The kind of gradient, which stays set in the model's configuration.

    Returns:
        The peak in gigabytes for each number in `ITERATIONS`.
    """
    attractor.config.gradient = gradient
    peaks = []
    for iterations in ITERATIONS:
        peaks.append(meter.peak_gigabytes(attractor, ROW_SHAPE, skip_logits=True, solver_max_iter=iterations))
    listed = ", ".join(f"{peak:.3f} GB at {iterations}" for peak, iterations in zip(peaks, ITERATIONS, strict=True))
    growth = peaks[-1] / peaks[0]
    print(f"{ROW_SHAPE[0]} x {ROW_SHAPE[1]} tokens, {gradient}: {listed} iterations; last ÷ first {growth:.3f}")
    return peaks


def plot(peaks_by_gradient: dict[str, list[float]], path: str) -> None:
    """Draws the peak memory against the number of iterations.

    Args:
        peaks_by_gradient: The peak in gigabytes for each number in `ITERATIONS`, by the kind of gradient.
        path: Where to save the picture.
    """
    with figure(path) as (axis,):
        for gradient, peaks in peaks_by_gradient.items():
            axis.plot(ITERATIONS, peaks, "o-", color=GRADIENT_COLORS[gradient], label=gradient)
        axis.set(xlabel="solver iterations", ylabel="peak memory (GB)", title=f"Training 140m on {ROW_SHAPE[1]} tokens")
        axis.set(xticks=ITERATIONS, ylim=(0, None))
        axis.legend(title="gradient")


def main() -> None:
    """Runs the benchmark."""
    parser = benchmark_parser(__doc__)
    add_precision_flag(parser)
    parser.add_argument("--simulate", action="store_true", help="count the tensors without computing their values")
    parser.add_argument("--plot", metavar="FILE", help="draw the memory against the iterations, and save it there")
    arguments = parser.parse_args()
    if arguments.plot:
        check_plot_path(arguments.plot)
    prepare_process()
    meter = MemoryMeter(uses_bfloat16(arguments), arguments.simulate)
    attractor = attractor_model(arguments.device)

    print_savings(meter, attractor)
    peaks = {gradient: measure_against_iterations(meter, attractor, gradient) for gradient in GRADIENT_COLORS}
    if arguments.plot:
        plot(peaks, arguments.plot)


if __name__ == "__main__":
    main()
