"""Prints the results of commands as tables or as JSON, and keeps an evaluation's scores for the model's card.

Results go to standard output. Warnings go to standard error, so that `--json` prints one JSON document and no more.

A solve is the model's search for a fixed point, and it has converged if it settled before its cap on iterations. Under
`accelerate launch` every process runs a command, so only the first prints or saves an evaluation's results.
"""

import sys
from argparse import Namespace
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from .loading import given_flags, solver_overrides

# Besides the solver's flags and --dtype, these change a score, so a recorded score names the ones that were given.
_FLAGS_THAT_CHANGE_SCORES = ("limit", "train_on", "special_tokens", "max_new_tokens")


def format_json(content: Any) -> str:
    """Returns `content` as indented JSON. JSON has no NaN or infinity, so those become null."""
    from attractor_data.files.atomic import strict_json

    return strict_json(content, indent=2)


def format_table(rows: Sequence[Sequence[str]]) -> str:
    """Lays text out in columns.

    Args:
        rows: The cells of each row. All rows have the same number of them.

    Returns:
        The table, with its first column aligned to the left and the others to the right.
    """
    widths = [max(len(cell) for cell in column) for column in zip(*rows, strict=True)]
    lines = []
    for row in rows:
        label = row[0].ljust(widths[0])
        values = [cell.rjust(width) for cell, width in zip(row[1:], widths[1:], strict=True)]
        lines.append("  ".join([label, *values]).rstrip())
    return "\n".join(lines)


def format_scores(scores: dict[str, Any]) -> str:
    """Returns a table with a row for each of `scores`. An integer is shown whole, and a float with four decimals."""
    rows = [(name, f"{value:,}" if isinstance(value, int) else f"{value:.4f}") for name, value in scores.items()]
    return format_table(rows)


def warn_if_unconverged(model: Any, converged_share: float | None) -> str | None:
    """Says on standard error if too few solves converged.

    Args:
        model: The model that solved.
        converged_share: The share of its solves that converged, or None if it solved nothing.

    Returns:
        The warning, or None if there was no reason for one.
    """
    from attractor_eval.convergence import convergence_warning

    warning = convergence_warning(model.config, converged_share)
    if warning:
        print(f"warning: {warning}", file=sys.stderr)
    return warning


def print_evaluation(arguments: Namespace, model: Any, results: dict[str, Any], text: str) -> None:
    """Prints an evaluation's results in the first process, with a warning if its solves did not converge.

    Args:
        arguments: The evaluation's parsed arguments, with `json`.
        model: The model that was scored.
        results: What `--json` prints. It has `solver_converged` if the model has a solver.
        text: What is printed without `--json`.
    """
    from attractor_eval.processes import is_main_process

    if not is_main_process():
        return
    if not arguments.json:
        print(text)
    warning = warn_if_unconverged(model, results.get("solver_converged"))
    if arguments.json:
        print(format_json(results | {"solver_warning": warning}))


def check_can_record(arguments: Namespace) -> None:
    """Refuses `--record`, which saves scores beside the model, unless the model is a local folder.

    An evaluation calls this function first, so that the refusal comes before any work is done.

    Args:
        arguments: The evaluation's parsed arguments, with `record` and `model`.

    Raises:
        ValueError: There is no folder in which to keep the scores.
    """
    if arguments.record and not (arguments.model and Path(arguments.model).is_dir()):
        model = arguments.model or "the default model"
        raise ValueError(f"--record writes to the model's folder, and {model} is not a folder. Leave it out.")


def record_if_asked(arguments: Namespace, name: str, scores: dict[str, float]) -> None:
    """With `--record`, keeps an evaluation's scores in the model's folder. Only the first process writes them.

    Args:
        arguments: The evaluation's parsed arguments, with `record` and `model`.
        name: What the model's card calls the evaluation. The flags that change a score are added to it.
        scores: The numbers that the card shows, by name.
    """
    from attractor_eval.processes import is_main_process
    from attractor_hub.records import record_evaluation

    if not (arguments.record and is_main_process()):
        return
    settings = solver_overrides(arguments) | given_flags(arguments, _FLAGS_THAT_CHANGE_SCORES)
    if getattr(arguments, "dtype", "float32") != "float32":
        settings["dtype"] = arguments.dtype
    notes = [f"{flag}={value}" for flag, value in settings.items()]
    record_evaluation(Path(arguments.model), ", ".join([name, *notes]), scores)
