"""Runs a grid model over many puzzles, and scores its answers.

`attempt` returns one `Attempt` for each puzzle, and `puzzle_report` sums those up. A grid model solves Sudoku or mazes
by applying one network again and again, and its iterations are counted in such *network calls*. It works in
*supervision steps*, each of which is one `forward` of the model and ends with an answer. A step's *residual* is the
relative change of the model's state in its last iteration, which is 0 at a fixed point.
"""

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

from ..processes import from_all_processes, num_processes, process_share
from ..progress import progress_bar


class Attempt(NamedTuple):
    """Holds a grid model's result on one puzzle.

    Args:
        question: The puzzle, as token ids of shape (height, width).
        answer: The model's answer, of the same shape, on the CPU.
        solved: Whether the answer keeps the clues and obeys the rules.
        iterations: The network calls that were spent, over all supervision steps, even if the model started afresh.
        residual: The relative residual at the end of the step that gave the answer.
        converged: Whether that residual is within the tolerance, or as small as rounding allows.
        step_answers: The answer as it stood after each supervision step, of shape (steps, height, width).
        step_iterations: The network calls that had been spent after each of those steps.
        at_floor: Whether the step converged only as far as rounding allows, short of the tolerance.
    """

    question: Tensor
    answer: Tensor
    solved: bool
    iterations: int
    residual: float
    converged: bool
    step_answers: Tensor
    step_iterations: list[int]
    at_floor: bool = False


def attempt(
    model: AttractorForGridReasoning,
    questions: Sequence[Tensor],
    batch_size: int = 32,
    progress: bool = False,
    **options: Any,
) -> list[Attempt]:
    """Solves puzzles in batches. In a process group, every process passes the same puzzles and solves a share.

    Args:
        model: A grid model.
        questions: The puzzles, each as token ids of shape (height, width). Mazes may differ in size.
        batch_size: The most puzzles in one call of the model's `solve`.
        progress: Whether to show a progress bar.
        **options: Arguments of the model's `solve`, such as `seed` and `max_calls`.

    Returns:
        One attempt for each puzzle, in the order given, in every process.
    """
    local_indices = process_share(range(len(questions)))
    local_attempts: dict[int, Attempt] = {}
    with progress_bar(show=progress, total=len(local_indices), unit="puzzle", leave=False) as bar:
        for batch_indices in _batches_of_one_shape(questions, local_indices, batch_size):
            input_ids = torch.stack([questions[index] for index in batch_indices]).to(model.device)
            solution = {name: value.cpu() for name, value in model.solve(input_ids, **options).items()}
            for row, index in enumerate(batch_indices):
                local_attempts[index] = _attempt_of_row(questions[index], solution, row)
            bar.update(len(batch_indices))

    all_attempts: dict[int, Attempt] = {}
    for process_attempts in from_all_processes(local_attempts):
        all_attempts.update(process_attempts)
    return [all_attempts[index] for index in range(len(questions))]


def stream_attempts(
    model: AttractorForGridReasoning, questions: Iterator[Tensor], batch_size: int = 32, seed: int = 0
) -> Iterator[Attempt]:
    """Solves puzzles as `attempt` does, but reads only one batch for each process at a time.

    Args:
        model: A grid model.
        questions: The puzzles, each as token ids of shape (height, width).
        batch_size: The most puzzles in one call of the model's `solve`.
        seed: Seeds the random choices that some models make while they solve: the noise that is added to the state, and
            the digits that are guessed for a Sudoku's blank cells.

    Returns:
        An iterator over one attempt for each puzzle, in the order given.
    """
    while next_questions := list(islice(questions, batch_size * num_processes())):
        yield from attempt(model, next_questions, batch_size, seed=seed)


def _batches_of_one_shape(questions: Sequence[Tensor], indices: Sequence[int], batch_size: int) -> Iterator[list[int]]:
    """Splits `indices` into batches, in each of which all questions have the same shape."""
    indices_by_shape = defaultdict(list)
    for index in indices:
        indices_by_shape[questions[index].shape].append(index)
    for same_shape in indices_by_shape.values():
        for first in range(0, len(same_shape), batch_size):
            yield same_shape[first : first + batch_size]


def _attempt_of_row(question: Tensor, solution: dict[str, Tensor], row: int) -> Attempt:
    """Copies one puzzle's results out of the fields of its batch's `GridSolution`.

    `solution` is what the model's `solve` returned. Its `step_` fields have the supervision steps as their first
    dimension and the batch as their second. The other fields have the batch first.
    """
    # Once a puzzle has stopped, its count repeats for as long as the rest of its batch runs.
    step_iterations = solution["step_iterations"][:, row].unique_consecutive().tolist()
    return Attempt(
        question=question.cpu(),
        answer=solution["answers"][row].clone(),
        solved=bool(solution["solved"][row]),
        iterations=step_iterations[-1],
        residual=float(solution["solver_residual"][row]),
        converged=bool(solution["solver_converged"][row]),
        step_answers=solution["step_answers"][: len(step_iterations), row].clone(),
        step_iterations=step_iterations,
        at_floor=bool(solution["solver_at_floor"][row]),
    )


def puzzle_report(attempts: Sequence[Attempt], references: Sequence[Tensor | None], puzzle: str) -> dict[str, Any]:
    """Scores a grid model's attempts, and sums up what they cost.

    Args:
        attempts: The result of `attempt`.
        references: Each puzzle's known answer, of shape (height, width), or None where it is not known.
        puzzle: `"sudoku"` or `"maze"`.

    Returns:
        A dictionary with these keys:

        - `n` is the number of puzzles, and `accuracy` is the share of the answers that obey the rules.
        - `exact_match` and `cell_accuracy` compare with the references, and are None if there are none.
        - `solver_iterations` is the mean of the network calls, and `solver_residual` is the median residual.
        - `solver_converged` is the share that converged. `solver_at_floor` is the share that did so only as far as
          rounding allows, short of the tolerance.
        - `accuracy_by_iterations` has the accuracy within each budget of network calls that is a power of two.
    """
    from .puzzle_metric import PuzzleMetric  # `evaluate` takes seconds to import

    # An id of its own keeps the metric apart from those of other processes, with which it would share a lock file.
    metric = PuzzleMetric(keep_in_memory=True, experiment_id=uuid.uuid4().hex)
    scores = metric.compute(
        questions=[as_text(result.question, puzzle) for result in attempts],
        predictions=[as_text(result.answer, puzzle) for result in attempts],
        references=["" if reference is None else as_text(reference, puzzle) for reference in references],
        puzzle=puzzle,
    )
    return {
        **scores,
        "solver_iterations": fmean(result.iterations for result in attempts),
        "solver_residual": median(result.residual for result in attempts),
        "solver_converged": fmean(result.converged for result in attempts),
        "solver_at_floor": fmean(result.at_floor for result in attempts),
        "accuracy_by_iterations": _accuracy_by_budget(attempts, puzzle),
    }


def _accuracy_by_budget(attempts: Sequence[Attempt], puzzle: str) -> dict[int, float]:
    """Returns the accuracy within each budget of network calls that is a power of two.

    The lowest budget is the first that allows some puzzle one step, and the highest is the first that allows all steps.
    """
    # `(n - 1).bit_length()` is the exponent of the smallest power of two that is at least n.
    lowest_power = (min(result.step_iterations[0] for result in attempts) - 1).bit_length()
    highest_power = (max(result.iterations for result in attempts) - 1).bit_length()
    budgets = [2**power for power in range(lowest_power, highest_power + 1)]
    solved_by_attempt = [_solved_within(result, budgets, puzzle) for result in attempts]
    return {budget: fmean(solved[column] for solved in solved_by_attempt) for column, budget in enumerate(budgets)}


def _solved_within(result: Attempt, budgets: list[int], puzzle: str) -> list[bool]:
    """Returns, for each budget, whether the answer was valid after the last step that fits the budget."""
    num_steps = torch.tensor([sum(calls <= budget for calls in result.step_iterations) for budget in budgets])
    # A budget that allows no step has no answer. It borrows the first one here, and counts as unsolved below.
    answers = result.step_answers[(num_steps - 1).clamp_min(0)].long()
    is_valid = obeys_rules(result.question.expand_as(answers), answers, puzzle)
    return (is_valid & (num_steps > 0)).tolist()
