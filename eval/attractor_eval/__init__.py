"""Evaluates language models, and the grid models that solve Sudoku and mazes.

Five of the public names are modules, each with one function of the same name, as in `perplexity.perplexity(...)`:

- `perplexity` scores documents.
- `answers` compares greedy answers with their references.
- `lambada` and `core` run those two benchmarks.
- `sweep` measures the quality and the time of each cap on the solver's iterations, and of each tolerance.

The others are functions. `sample` continues a prompt, `attempt` runs a grid model over puzzles, and `puzzle_report`
scores those attempts. `sequence_report` scores labelled sequences, which are tasks such as parity, where a label says
which token the model should give after each token that it reads.
"""

from typing import Any

__all__ = ["answers", "attempt", "core", "lambada", "perplexity", "puzzle_report", "sample", "sequence_report", "sweep"]


def __getattr__(name: str) -> Any:
    """Imports a public name when it is first used, so that `attractor --help` does not wait for torch."""
    match name:
        case "sequence_report":
            from .sequences import sequence_report

            return sequence_report
        case "attempt":
            from .puzzles.attempts import attempt

            return attempt
        case "puzzle_report":
            from .puzzles.attempts import puzzle_report

            return puzzle_report
        case "sample":
            from .sampling import sample

            return sample
        # `from . import answers` would look the name up here first, and so call this function again.
        case "answers":
            import attractor_eval.answers as answers

            return answers
        case "core":
            import attractor_eval.core as core

            return core
        case "lambada":
            import attractor_eval.lambada as lambada

            return lambada
        case "perplexity":
            import attractor_eval.perplexity as perplexity

            return perplexity
        case "sweep":
            import attractor_eval.sweep as sweep

            return sweep
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
