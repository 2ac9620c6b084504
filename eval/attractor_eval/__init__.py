"""Perplexity, answers, LAMBADA, CORE, labelled sequences, puzzles, solver sweeps and plots."""

from typing import Any

# Of these, `perplexity`, `answers`, `lambada`, `core`, `sweep` are modules, each with one function of the same name.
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
