"""Runs a grid model over many puzzles, and scores its answers."""

import uuid
from collections import defaultdict
from collections.abc import Iterator, Sequence
from itertools import islice
from statistics import fmean, median
from typing import Any, NamedTuple

import torch
from torch import Tensor

from modeling_attractor import AttractorForGridReasoning
from modeling_attractor.grid_puzzles import as_text, obeys_rules

from ..processes import from_all_processes, own_share, progress_bar


class _Fields(NamedTuple):
    question: Tensor  # (height, width)
    answer: Tensor
    solved: bool
    iterations: int  # network calls
    residual: float
    converged: bool
    step_answers: Tensor  # (steps, height, width)
    step_iterations: list[int]


class Attempt(_Fields):
    at_floor = False  # converged only as far as rounding allows. Not a field, which would break unpacking.


def attempt(
    model: AttractorForGridReasoning,
    questions: Sequence[Tensor],
    batch_size: int = 32,
    progress: bool = False,
    **options: Any,
) -> list[Attempt]:
    """In the order given. `options` go to `model.solve`. In a process group, each process takes a share."""
    by_shape = defaultdict(list)
    for index in own_share(range(len(questions))):
        by_shape[questions[index].shape].append(index)
    found: dict[int, Attempt] = {}
    with progress_bar(show=progress, total=sum(map(len, by_shape.values())), unit="puzzle", leave=False) as bar:
        for indices in by_shape.values():
            for batch in (indices[first : first + batch_size] for first in range(0, len(indices), batch_size)):
                solution = model.solve(torch.stack([questions[index] for index in batch]).to(model.device), **options)
                on_host = {name: value.cpu() for name, value in solution.items()}
                found |= {index: _attempt(questions[index], on_host, row) for row, index in enumerate(batch)}
                bar.update(len(batch))
    gathered = {index: one for part in from_all_processes(found) for index, one in part.items()}
    return [gathered[index] for index in range(len(questions))]


def attempts_as_they_come(
    model: AttractorForGridReasoning, questions: Iterator[Tensor], batch_size: int = 32, seed: int = 0
) -> Iterator[Attempt]:
    """As `attempt`, holding one batch for each process at a time."""
    at_once = batch_size * len(from_all_processes(None))
    while some := list(islice(questions, at_once)):
        yield from attempt(model, some, batch_size, seed=seed)


def _attempt(question: Tensor, solution: dict[str, Tensor], row: int) -> Attempt:
    calls = solution["step_iterations"][:, row].unique_consecutive().tolist()
    found = Attempt(
        question=question,
        answer=solution["answers"][row].clone(),
        solved=bool(solution["solved"][row]),
        iterations=calls[-1],
        residual=float(solution["solver_residual"][row]),
        converged=bool(solution["solver_converged"][row]),
        step_answers=solution["step_answers"][: len(calls), row].clone(),
        step_iterations=calls,
    )
    found.at_floor = bool(solution["solver_at_floor"][row])
    return found


def _solved_within(one: Attempt, budgets: list[int], puzzle: str) -> list[bool]:
    """Whether the answer was valid when each budget ran out."""
    taken = torch.tensor([sum(calls <= budget for calls in one.step_iterations) for budget in budgets])
    answers = one.step_answers[(taken - 1).clamp_min(0)].long()
    return (obeys_rules(one.question.expand_as(answers), answers, puzzle) & (taken > 0)).tolist()


def puzzle_report(attempts: Sequence[Attempt], references: Sequence[Tensor | None], puzzle: str) -> dict[str, Any]:
    """The scores of `PuzzleMetric`, what the solver spent, and the accuracy within each budget of network calls."""
    from .puzzle_metric import PuzzleMetric  # `evaluate` takes seconds to import

    scores = PuzzleMetric(keep_in_memory=True, experiment_id=uuid.uuid4().hex).compute(
        questions=[as_text(one.question, puzzle) for one in attempts],
        predictions=[as_text(one.answer, puzzle) for one in attempts],
        references=["" if reference is None else as_text(reference, puzzle) for reference in references],
        puzzle=puzzle,
    )
    fewest, most = min(one.step_iterations[0] for one in attempts), max(one.iterations for one in attempts)
    budgets = [2**power for power in range((fewest - 1).bit_length(), (most - 1).bit_length() + 1)]
    solved = zip(*(_solved_within(one, budgets, puzzle) for one in attempts), strict=True)
    return {
        **scores,
        "solver_iterations": fmean(one.iterations for one in attempts),
        "solver_residual": median(one.residual for one in attempts),
        "solver_converged": fmean(one.converged for one in attempts),
        "solver_at_floor": fmean(one.at_floor for one in attempts),
        "accuracy_by_iterations": dict(zip(budgets, map(fmean, solved), strict=True)),
    }
