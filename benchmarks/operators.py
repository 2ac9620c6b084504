"""Counts the operators that one decoded token dispatches at 140m, against a plain Transformer of the same size.

    python benchmarks/operators.py

On a GPU each operator is a kernel launch, and launches take most of a small model's time. Views are not counted.

An operator is one call of a torch function, such as `mm`. 140m is the preset with 140 million parameters. The model
makes at most six solver iterations for a token. With a tolerance it also runs the stopping rule, which tests whether
the token has converged, so the count is printed for several settings.
"""

from typing import Any

from harness import benchmark_parser, prepare_process
from random_models import attractor_model, baseline_model
from workloads import count_decoding_operators

# Each of these settings makes the stopping rule do more work than the one before.
SOLVER_SETTINGS: dict[str, dict[str, Any]] = {
    "no tolerance": {},
    "the preset's tolerance": {"solver_tol": 3e-4},
    "a tolerance below rounding": {"solver_tol": 1e-9},
    "the same, tested from the first iteration": {"solver_tol": 1e-9, "solver_min_iter": 1},
}
NUM_LISTED_OPERATORS = 12


def main() -> None:
    """Prints each setting's count as a ratio to the plain Transformer's, and then the commonest operators."""
    device = benchmark_parser(__doc__).parse_args().device
    prepare_process()
    baseline_total = count_decoding_operators(baseline_model(device)).total()
    attractor = attractor_model(device)

    for description, settings in SOLVER_SETTINGS.items():
        counts = count_decoding_operators(attractor, **settings)
        total = counts.total()
        print(f"6 iterations, {description}: {total} ÷ {baseline_total} = {total / baseline_total:.2f}")

    commonest = ", ".join(f"{name} {count}" for name, count in counts.most_common(NUM_LISTED_OPERATORS))
    print(f"The commonest with the last setting: {commonest}")


if __name__ == "__main__":
    main()
