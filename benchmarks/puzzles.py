"""Measures how many puzzles of a file a grid model solves, and how many calls of its network it needs for them.

    python benchmarks/puzzles.py MODEL FILE --unrolled DIR --plot calls.png

The model is stopped in two ways: when its state has converged, and as soon as its answer obeys the puzzle's rules. It
is then given the same puzzles in disguise, such as mirrored, to see whether it relies on their form. A model that was
trained unrolled, with no fixed point, can be measured beside it.

A grid model solves Sudoku or mazes by applying one network to its state again and again, and each application is a
call. The state has converged when its residual, which is its relative change in one iteration, is below the tolerance.
An unrolled model was trained through a fixed number of iterations.
"""

import argparse
import time
from statistics import fmean
from typing import Any

import torch
from torch import Tensor

from attractor_data.puzzles.generators import shuffled_sudoku
from attractor_data.puzzles.sources import open_records
from attractor_eval.pictures.figures import check_plot_path, figure
from attractor_eval.puzzles.attempts import attempt, puzzle_report
from attractor_hub.loading import load_grid_model
from attractor_hub.markdown import table
from modeling_attractor.grid_puzzles import GOAL, START

# A report holds the metrics of one model on one set of puzzles, by name.
Report = dict[str, Any]

# These columns show shares of the puzzles. Each has the name of its metric in a report. A valid answer obeys the
# rules, and an exact one equals the file's answer. "By rounding" counts the solves that converged only as far as
# rounding allows, short of the tolerance.
SHARE_COLUMNS = {
    "Valid": "accuracy",
    "Exact": "exact_match",
    "Converged": "solver_converged",
    "By rounding": "solver_at_floor",
    "Converged, of the valid": "converged_of_valid",
}
# The rules' check stops a puzzle as soon as its answer is valid.
UNROLLED_LABEL = "Unrolled, with the rules' check"
# The unrolled model gets only this many calls, because a puzzle that it cannot solve takes its whole budget.
UNROLLED_CALLS = 1024


def disguise(questions: list[Tensor], puzzle_kind: str) -> dict[str, list[Tensor]]:
    """Changes the form of puzzles without changing how hard they are.

    Args:
        questions: The grids, each of shape (height, width).
        puzzle_kind: `"sudoku"` or `"maze"`.

    Returns:
        The changed grids, by the name of the change.
    """
    if puzzle_kind == "sudoku":
        generator = torch.Generator().manual_seed(0)
        return {"permuted": [shuffled_sudoku(question, generator) for question in questions]}
    return {
        "mirrored": [question.flip(1) for question in questions],
        "S and G exchanged": [_exchange_start_and_goal(question) for question in questions],
    }


def _exchange_start_and_goal(maze: Tensor) -> Tensor:
    """Returns a copy of a maze that starts at its goal and ends at its start."""
    exchanged = maze.clone()
    exchanged[maze == START] = GOAL
    exchanged[maze == GOAL] = START
    return exchanged


def measure(model: Any, questions: list[Tensor], answers: list[Any], **solve_options: Any) -> Report:
    """Lets a model solve puzzles, and times it.

    Args:
        model: The grid model.
        questions: The grids, each of shape (height, width).
        answers: The known answer of each puzzle, or None where there is none.
        **solve_options: Arguments of the model's `solve`.

    Returns:
        The metrics that `SHARE_COLUMNS` names, the mean `solver_iterations`, the total `seconds`, and
        `accuracy_by_iterations`, which maps each budget of calls to the share of valid answers within it.
    """
    started = time.perf_counter()
    attempts = attempt(model, questions, **solve_options)
    seconds = time.perf_counter() - started

    report = puzzle_report(attempts, answers, model.config.puzzle)
    valid_attempts = [outcome for outcome in attempts if outcome.solved]
    converged_of_valid = fmean(outcome.converged for outcome in valid_attempts) if valid_attempts else None
    return report | {"seconds": seconds, "converged_of_valid": converged_of_valid}


def format_table(reports: dict[str, Report]) -> str:
    """Returns a Markdown table with one row for each of the `reports`, which are given by label."""
    rows = []
    for label, report in reports.items():
        shares = [report.get(metric) for metric in SHARE_COLUMNS.values()]
        share_cells = ["" if share is None else f"{share:.1%}" for share in shares]
        rows.append((label, *share_cells, f"{report['solver_iterations']:,.0f}", f"{report['seconds']:.0f}"))
    return table(("", *SHARE_COLUMNS, "Mean calls", "Seconds"), rows)


def plot(reports: dict[str, Report], path: str) -> None:
    """Draws the share of valid answers against the number of calls that a model is allowed.

    Args:
        reports: The reports, by label.
        path: Where to save the picture.
    """
    curves = {label: report["accuracy_by_iterations"] for label, report in reports.items()}
    all_budgets = sorted(set().union(*curves.values()))
    with figure(path) as (axis,):
        for label, curve in curves.items():
            largest_budget = UNROLLED_CALLS if label == UNROLLED_LABEL else all_budgets[-1]
            budgets = [budget for budget in all_budgets if min(curve) <= budget <= largest_budget]
            # A curve ends where the model's last puzzle stopped, and a larger budget changes nothing.
            percents = [100 * curve[min(budget, max(curve))] for budget in budgets]
            axis.plot(budgets, percents, ".-", label=label)
        axis.set_xscale("log", base=2)
        axis.xaxis.set_major_formatter("{x:,.0f}")
        axis.set(xlabel="network calls allowed", ylabel="valid answers (%)", ylim=(0, 103))
        axis.legend()


def _load_unrolled_model(source: str, device: str | None, solver_tol: float) -> Any:
    """Loads a model so that it never ends a solve early, since it was trained that way.

    `solver_tol` therefore stops nothing. It only decides whether a solve is reported as converged.
    """
    return load_grid_model(
        source, device, solver_tol=solver_tol, solver_min_iter=UNROLLED_CALLS, max_calls=UNROLLED_CALLS
    )


def main() -> None:
    """Runs the benchmark."""
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("model", help="the folder of a grid model, or the name of an included one")
    parser.add_argument("data", help="a file of puzzles")
    parser.add_argument("--unrolled", metavar="DIR", help="a model that was trained unrolled, to measure as well")
    parser.add_argument("--plot", metavar="FILE", help="draw the accuracy against the calls, and save it there")
    parser.add_argument("--device", help="the device to compute on (default: the best there is)")
    arguments = parser.parse_args()
    if arguments.plot:
        check_plot_path(arguments.plot)

    model = load_grid_model(arguments.model, arguments.device)
    puzzle_kind = model.config.puzzle
    puzzles = [record.parsed(puzzle_kind) for record in open_records(arguments.data, puzzle_kind, "test")]
    questions = [puzzle.question for puzzle in puzzles]
    answers = [puzzle.answer for puzzle in puzzles]

    reports = {
        "Stopped by the residual": measure(model, questions, answers, stop_when="converged"),
        "Stopped by the rules' check": measure(model, questions, answers, stop_when="solved"),
    }
    if arguments.unrolled:
        unrolled_model = _load_unrolled_model(arguments.unrolled, arguments.device, model.config.solver_tol)
        reports[UNROLLED_LABEL] = measure(unrolled_model, questions, answers, stop_when="solved")
    if arguments.plot:
        plot(reports, arguments.plot)

    # The file's answers do not fit the disguised puzzles, so those are judged by the rules alone.
    no_answers = [None] * len(questions)
    # "As saved" means that the model stops as its own configuration says.
    for change, disguised_questions in disguise(questions, puzzle_kind).items():
        reports[f"As saved, {change}"] = measure(model, disguised_questions, no_answers)
    print(format_table(reports))


if __name__ == "__main__":
    main()
