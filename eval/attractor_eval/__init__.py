"""Perplexity, answers, LAMBADA, CORE, labelled sequences, puzzles, solver sweeps and plots."""

from attractor_data.offers import lazily

_HOMES = {
    "perplexity": "",
    "answers": "",
    "lambada": "",
    "core": "",
    "sweep": "",
    "sequence_report": "sequences",
    "attempt": "puzzles.attempts",
    "puzzle_report": "puzzles.attempts",
    "sample": "sampling",
}
__all__ = list(_HOMES)
__getattr__ = lazily(__name__, _HOMES)
