"""Times `fixed_point` with its defaults against torchdeq's fastest solver, forward and backward, at the same error.

    pip install torchdeq
    python benchmarks/solver_layer.py

Each layer is y = tanh(W y + x), where W is a dense matrix or a convolution. The errors of the solution and of the
weights' gradient are measured against a long iteration in float64. Each of torchdeq's solvers gets the loosest
tolerances at which its errors are no larger than ours, so it is tuned to the very input and we are not.
"""

import copy
from collections.abc import Callable
from functools import partial
from statistics import median
from typing import NamedTuple

import torch
from torch import Tensor, nn

from harness import benchmark_parser, format_ratio, prepare_process, take_turns, timer_for
from modeling_attractor import fixed_point

RIVAL_SOLVERS = ("fixed_point_iter", "anderson", "broyden")
# These run from 1e-3 to 1e-7, in steps of about three.
RIVAL_TOLERANCES = [10 ** (-half_digits / 2) for half_digits in range(6, 15)]
RIVAL_MAX_ITER = 100
EXACT_ITERATIONS = 100

# A method takes a map and a start, and returns the fixed point with a gradient.
Method = Callable[[Callable[[Tensor], Tensor], Tensor], Tensor]


class Errors(NamedTuple):
    """Holds the relative errors of a solution and of the weights' gradient."""

    value: float
    gradient: float


class Layer:
    """This is one problem to solve and to differentiate.

    Args:
        linear: The linear part W, without a bias.
        inputs: The batch x.
        norm: The spectral norm that W is scaled to. The higher it is, the more iterations a solve takes.
    """

    def __init__(self, linear: nn.Linear | nn.Conv2d, inputs: Tensor, norm: float) -> None:
        self._linear = linear.to(inputs.device)
        self._inputs = inputs
        self._loss_weights = torch.randn_like(inputs)
        with torch.no_grad():
            linear.weight *= norm / torch.linalg.matrix_norm(linear.weight.flatten(1), ord=2)

        in_float64 = copy.deepcopy(self)
        in_float64._linear.double()
        in_float64._inputs = inputs.double()
        self._exact = in_float64.run(unrolled)

    def run(self, method: Method) -> tuple[Tensor, Tensor]:
        """Runs the forward and the backward pass with `method`, and returns the solution and the weights' gradient."""
        value = method(lambda y: torch.tanh(self._linear(y) + self._inputs), torch.zeros_like(self._inputs))
        (gradient,) = torch.autograd.grad((value * self._loss_weights).sum(), self._linear.weight)
        return value.detach(), gradient

    def errors(self, method: Method) -> Errors:
        """Returns how far the results of `method` are from the exact ones."""
        pairs = zip(self.run(method), self._exact, strict=True)
        return Errors(*(float((result - exact).norm() / exact.norm()) for result, exact in pairs))


def unrolled(fn: Callable[[Tensor], Tensor], point: Tensor) -> Tensor:
    """Applies `fn` to `point` again and again, with a gradient through every iteration."""
    for _ in range(EXACT_ITERATIONS):
        point = fn(point)
    return point


def ours(fn: Callable[[Tensor], Tensor], start: Tensor) -> Tensor:
    """Solves `y = fn(y)` from `start` by `fixed_point` with its defaults."""
    value: Tensor = fixed_point(fn, start).value
    return value


def rival(solver: str, forward_tol: float, backward_tol: float) -> Method:
    """Returns torchdeq's implicit layer, with one `solver` for both passes and a relative tolerance for each."""
    from torchdeq import get_deq  # The project does not depend on it, and `--help` works without it.

    forward = {"f_solver": solver, "f_tol": forward_tol, "f_max_iter": RIVAL_MAX_ITER, "f_stop_mode": "rel"}
    backward = {"b_solver": solver, "b_tol": backward_tol, "b_max_iter": RIVAL_MAX_ITER, "b_stop_mode": "rel"}
    layer = get_deq(ift=True, **forward, **backward)
    return lambda fn, start: layer(fn, start)[0][-1]


def rival_at_our_errors(layer: Layer, solver: str) -> Method | None:
    """Returns torchdeq's `solver` with the loosest tolerances that match our errors on `layer`, or None if none do."""
    limits = layer.errors(ours)
    for forward_tol in RIVAL_TOLERANCES:
        tightest = layer.errors(rival(solver, forward_tol, RIVAL_TOLERANCES[-1]))
        if tightest.value <= limits.value and tightest.gradient <= limits.gradient:
            methods = (rival(solver, forward_tol, backward_tol) for backward_tol in RIVAL_TOLERANCES)
            return next(method for method in methods if layer.errors(method).gradient <= limits.gradient)
    return None


def main() -> None:
    """Runs the benchmark."""
    arguments = benchmark_parser(__doc__, repeats=21).parse_args()
    prepare_process()
    randn = partial(torch.randn, device=arguments.device)
    layers = {
        "dense, 32 x 64, norm 0.9": Layer(nn.Linear(64, 64, bias=False), randn(32, 64), 0.9),
        "dense, 32 x 64, norm 2": Layer(nn.Linear(64, 64, bias=False), randn(32, 64), 2),
        "dense, 128 x 256, norm 0.9": Layer(nn.Linear(256, 256, bias=False), randn(128, 256), 0.9),
        "convolution, 8 x 32 x 16 x 16": Layer(nn.Conv2d(32, 32, 3, padding=1, bias=False), randn(8, 32, 16, 16), 0.9),
    }
    for description, layer in layers.items():
        rivals = {solver: method for solver in RIVAL_SOLVERS if (method := rival_at_our_errors(layer, solver))}
        methods = {"ours": ours} | rivals
        timers = {name: timer_for(partial(layer.run, method), arguments.device) for name, method in methods.items()}
        seconds = take_turns(timers, arguments.repeats)
        fastest = min(rivals, key=lambda solver: median(seconds[solver]))
        print(f"{description}: ours / torchdeq's {fastest} = {format_ratio(seconds['ours'], seconds[fastest])}")


if __name__ == "__main__":
    main()
