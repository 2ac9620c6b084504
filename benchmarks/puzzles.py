"""A grid model on a file of puzzles: as saved, with the rules' check, in disguise, and beside an unrolled model."""

import time
from argparse import ArgumentParser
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

_HEADER = ("", "Valid", "Exact", "Converged", "By rounding", "Converged, of the valid", "Mean calls", "Seconds")
_UNROLLED_CALLS = 1024  # what a model cannot solve takes its whole budget


def disguises(questions: list[Tensor], puzzle: str) -> dict[str, list[Tensor]]:
    if puzzle == "sudoku":
        generator = torch.Generator().manual_seed(0)
        return {"permuted": [shuffled_sudoku(question, generator) for question in questions]}
    ends = [(question == START) | (question == GOAL) for question in questions]
    return {
        "mirrored": [question.flip(1) for question in questions],
        "S and G exchanged": [torch.where(end, START + GOAL - q, q) for q, end in zip(questions, ends, strict=True)],
    }


def measured(model: Any, questions: list[Tensor], answers: list[Any], **settings: Any) -> dict[str, Any]:
    began = time.perf_counter()
    attempts = attempt(model, questions, **settings)
    seconds, valid = time.perf_counter() - began, [one.converged for one in attempts if one.solved]
    report = puzzle_report(attempts, answers, model.config.puzzle)
    return report | {"seconds": seconds, "converged_of_valid": fmean(valid) if valid else None}


def row(label: str, report: dict[str, Any]) -> tuple[str, ...]:
    shares = (
        report.get(name)
        for name in ("accuracy", "exact_match", "solver_converged", "solver_at_floor", "converged_of_valid")
    )
    cells = ("" if share is None else f"{share:.1%}" for share in shares)
    return label, *cells, f"{report['solver_iterations']:,.0f}", f"{report['seconds']:.0f}"


def plot(reports: dict[str, dict[str, Any]], path: str) -> None:
    curves = {label: report["accuracy_by_iterations"] for label, report in reports.items()}
    budgets = sorted({budget for curve in curves.values() for budget in curve})
    with figure(path) as (axis,):
        for label, curve in curves.items():
            most = _UNROLLED_CALLS if label.startswith("Unrolled") else budgets[-1]
            shown = [budget for budget in budgets if min(curve) <= budget <= most]
            axis.plot(shown, [100 * curve[min(budget, max(curve))] for budget in shown], ".-", label=label)
        axis.set_xscale("log", base=2)
        axis.xaxis.set_major_formatter("{x:,.0f}")
        axis.set(xlabel="network calls allowed", ylabel="valid answers (%)", ylim=(0, 103))
        axis.legend()


def main() -> None:
    parser = ArgumentParser(description=__doc__)
    parser.add_argument("model", help="a folder, or the name of an included model")
    parser.add_argument("data")
    parser.add_argument("--unrolled", help="a model that was asked for no fixed point; it gets the rules' check")
    parser.add_argument("--plot", help="accuracy against calls")
    parser.add_argument("--device")
    arguments = parser.parse_args()
    if arguments.plot:
        check_plot_path(arguments.plot)
    model = load_grid_model(arguments.model, arguments.device)
    puzzle = model.config.puzzle
    puzzles = [record.parsed(puzzle) for record in open_records(arguments.data, puzzle, "test")]
    questions, answers = [one.question for one in puzzles], [one.answer for one in puzzles]

    reports = {
        "Stopped by the residual": measured(model, questions, answers, stop_when="converged"),
        "Stopped by the rules' check": measured(model, questions, answers, stop_when="solved"),
    }
    if arguments.unrolled:
        # It makes all its passes, as in training. The tolerance only tells whether it came to rest.
        budget = {"solver_tol": model.config.solver_tol, "solver_min_iter": _UNROLLED_CALLS}
        budget |= {"max_calls": _UNROLLED_CALLS}
        unrolled = load_grid_model(arguments.unrolled, arguments.device, **budget)
        reports["Unrolled, with the rules' check"] = measured(unrolled, questions, answers, stop_when="solved")
    if arguments.plot:
        plot(reports, arguments.plot)
    for name, disguised in disguises(questions, puzzle).items():
        reports[f"As saved, {name}"] = measured(model, disguised, [None] * len(disguised))
    print(table(_HEADER, [row(label, report) for label, report in reports.items()]))


if __name__ == "__main__":
    main()
