"""Runs CORE or CORE-Extended on any causal language model.

CORE is the suite of 22 tasks from DataComp-LM (DCLM), and CORE-Extended adds more. The *bundle* is the zip file that
holds the data of all tasks, and a *row* is one question of a task. The *shots* are the solved rows that a prompt shows
before its question, and a task's *baseline* is the accuracy of guessing.

A task's *centered* accuracy is `(accuracy - baseline) / (1 - baseline)`, so guessing scores 0 and a perfect model 1.
The score of a suite is the mean of that over its tasks. A full run takes long, so each task's counts are cached as soon
as the task is finished, and an interrupted run goes on from there.
"""

import hashlib
import json
import logging
from collections.abc import Sequence
from pathlib import Path
from statistics import fmean, stdev
from typing import Any, NamedTuple

import torch
from transformers import PreTrainedModel, PreTrainedTokenizerFast

from attractor_data.tokenization.encoder import DocumentEncoder
from attractor_hub.records import read_record, write_record
from modeling_attractor.extensions import did_you_mean

from ..convergence import counting_solves
from ..harness import unpadded_tokens
from ..model_properties import evaluating
from ..processes import from_all_processes, is_main_process, process_share, summed_over_processes
from ..progress import progress_bar
from .bundle import default_cache, find_bundle
from .likelihoods import LikelihoodScorer
from .scoring import Row, count_correct, first_token, opens_as_the_authors, read_rows
from .tasks import CORE, CORE_EXTENDED, CoreTask

logger = logging.getLogger(__name__)

# This many rows are sorted into batches at a time, between two updates of the progress bar.
_ROWS_AT_ONCE = 128
# Raise this when the scoring rules or the cached counts change, so that old counts are not reused.
_SCORING_VERSION = 2


class _TaskScore(NamedTuple):
    """Holds a model's result on one task.

    Args:
        accuracies: The accuracy with each seed.
        centered: The centered accuracy with each seed.
        num_rows: The number of rows that were scored.
        is_complete: Whether those were all rows of the full task.
    """

    accuracies: list[float]
    centered: list[float]
    num_rows: int
    is_complete: bool


def core(
    model: PreTrainedModel,
    tokenizer: PreTrainedTokenizerFast,
    data: str | Path | None = None,
    *,
    tasks: Sequence[str] | None = None,
    extended: bool = False,
    limit: int | None = None,
    seeds: Sequence[int] = (1234,),
    batch_size: int = 8,
    cache_dir: str | Path | None = None,
    progress: bool = False,
) -> dict[str, Any]:
    """Scores a model on DCLM's CORE tasks. In a process group, every process makes the same call and scores a share.

    Args:
        model: Any causal language model.
        tokenizer: Its tokenizer.
        data: The folder or zip file of the tasks' data. By default the published bundle is downloaded.
        tasks: The labels of the tasks to score, from either suite. By default they are all tasks of CORE.
        extended: Whether to score all tasks of CORE-Extended.
        limit: Scores only this many rows of each task.
        seeds: Each seed chooses other solved examples for the prompts. The results are means over the seeds.
        batch_size: The number of prompts in one call of the model.
        cache_dir: The folder for the bundle and for finished tasks, which are reused for the same weights, settings and
            data. By default it is in Hugging Face's cache.
        progress: Whether to show a progress bar.

    Returns:
        A dictionary with these keys, where a `spread` is the standard deviation over the seeds, or None for one seed:

        - `tasks` has each task's `accuracy`, its `centered` accuracy, the `spread` of that, and its `n` rows.
        - `centered` has the `mean` and the `spread` of the centered accuracy over the tasks that were scored.
        - `core` and `core_extended` have the same for those suites, or are None unless all their rows were scored.
        - `missing` lists the tasks that the bundle has no data for.
        - `seeds` lists the seeds, and `first_token` is the token that opened each prompt.
        - `solver_converged`, for an Attractor model, is the share of the prompts' tokens that reached a fixed point.

    Raises:
        FileNotFoundError: If the bundle is not found, lacks one of `tasks`, or has none of the suite's tasks.
        OSError: If the download fails.
        ValueError: If a task is unknown, `tasks` is given with `extended`, or the data is damaged.
    """
    cache = Path(cache_dir or default_cache())
    chosen_tasks = select_tasks(tasks, extended)
    seeds = list(dict.fromkeys(seeds))
    bundle = find_bundle(data, cache)
    missing = [task.label for task in chosen_tasks if not (bundle / task.file).is_file()]
    if missing and (tasks is not None or len(missing) == len(chosen_tasks)):
        raise FileNotFoundError(f"{bundle} has no data for {', '.join(missing)}. Leave them out, or check --data.")
    # Every file is read first, so that a damaged one is found before the long work starts.
    rows_by_task = {task: read_rows(bundle / task.file, task) for task in chosen_tasks if task.label not in missing}

    scorer = _Scorer(model, tokenizer, batch_size, cache / "scores", progress)
    scores = {task: scorer.score(task, rows, limit, seeds) for task, rows in rows_by_task.items()}
    return {
        "tasks": {task.label: _task_summary(score) for task, score in scores.items()},
        "centered": _mean_over_tasks(list(scores.values())),
        "core": _suite_summary(CORE, scores),
        "core_extended": _suite_summary(CORE_EXTENDED, scores),
        "missing": missing,
        "seeds": seeds,
        "first_token": scorer.first_token,
        **scorer.convergence(),
    }


def select_tasks(labels: Sequence[str] | None, extended: bool) -> Sequence[CoreTask]:
    """Looks up the tasks to score.

    Args:
        labels: The labels of tasks from either suite, or None for a whole suite.
        extended: Whether that suite is CORE-Extended, and not CORE.

    Returns:
        The tasks, each once, in the order given.

    Raises:
        ValueError: If a label is unknown, the list of labels is empty, or labels are given with `extended`.
    """
    if labels is None:
        return CORE_EXTENDED if extended else CORE
    if extended:
        raise ValueError("--tasks names the tasks itself, extended ones included. Leave out --extended.")
    known = {task.label: task for task in CORE_EXTENDED}
    choices = f"The tasks are {', '.join(known)}."
    if not labels:
        raise ValueError(f"--tasks names no task. {choices}")
    for label in labels:
        if label not in known:
            raise ValueError(f"Unknown task {label!r}.{did_you_mean(label, known)} {choices}")
    return [known[label] for label in dict.fromkeys(labels)]


def _task_summary(score: _TaskScore) -> dict[str, float | None]:
    """Returns one task's entry in the results."""
    return {
        "accuracy": fmean(score.accuracies),
        "centered": fmean(score.centered),
        "spread": _spread(score.centered),
        "n": score.num_rows,
    }


def _suite_summary(suite: Sequence[CoreTask], scores: dict[CoreTask, _TaskScore]) -> dict[str, float | None] | None:
    """Returns a suite's score, or None unless every row of every task in it was scored."""
    if not all(task in scores and scores[task].is_complete for task in suite):
        return None
    return _mean_over_tasks([scores[task] for task in suite])


def _mean_over_tasks(scores: list[_TaskScore]) -> dict[str, float | None]:
    """Averages the centered accuracies over the tasks for each seed, and returns the mean and spread of those."""
    centered_by_seed = zip(*(score.centered for score in scores), strict=True)
    seed_means = [fmean(centered) for centered in centered_by_seed]
    return {"mean": fmean(seed_means), "spread": _spread(seed_means)}


def _spread(values: list[float]) -> float | None:
    """Returns the standard deviation, or None for a single value."""
    return stdev(values) if len(values) > 1 else None


def _model_digest(model: PreTrainedModel, tokenizer: PreTrainedTokenizerFast) -> str:
    """Returns a hash of the model's configuration, its tokenizer and all its weights.

    It is part of the key of every cached count, so that a changed model is scored afresh.
    """
    digest = hashlib.sha256((model.config.to_json_string() + tokenizer.backend_tokenizer.to_str()).encode())
    for weight in model.parameters():
        digest.update(weight.detach().cpu().flatten().view(torch.uint8).numpy().data)
    return digest.hexdigest()


class _Scorer:
    """Scores tasks with one model, and caches the counts of each in a file of `cache_folder`.

    Attributes:
        first_token: The token that opens each prompt.
    """

    def __init__(
        self,
        model: PreTrainedModel,
        tokenizer: PreTrainedTokenizerFast,
        batch_size: int,
        cache_folder: Path,
        progress: bool,
    ) -> None:
        self._model = model
        self._likelihoods = LikelihoodScorer(model, batch_size)
        self._encoder = DocumentEncoder(tokenizer)
        self._cache_folder = cache_folder
        self._progress = progress
        self._counts_by_key: dict[str, dict[str, Any]] = {}
        self.first_token = first_token(model, self._encoder)
        if opens_as_the_authors(model, self._encoder):
            logger.warning("Each prompt opens with token 1 and not with BOS, as in the authors' evaluator.")
        # Besides the task and its rows, a count depends on all of these.
        self._identity = [_SCORING_VERSION, _model_digest(model, tokenizer), self.first_token, model.device.type]

    def score(self, task: CoreTask, rows: list[Row], limit: int | None, seeds: Sequence[int]) -> _TaskScore:
        """Scores the first `limit` rows of a task, or all of them, with each seed."""
        num_rows = min(len(rows), limit) if limit else len(rows)
        accuracies = []
        for seed in seeds:
            # The seed only chooses the shots. In a task without any, all seeds share one count.
            counts = self._cached_counts(task, rows, num_rows, seed if task.shots else 0)
            accuracies.append(counts["correct"] / num_rows)
        centered = [(accuracy - task.baseline) / (1 - task.baseline) for accuracy in accuracies]
        # `task.rows` is the size of the published task, so a shortened file is not complete either.
        is_complete = num_rows == len(rows) and len(rows) >= task.rows
        return _TaskScore(accuracies, centered, num_rows, is_complete)

    def convergence(self) -> dict[str, float]:
        """Returns the share of all tokens so far that reached a fixed point, or nothing if the model has no solver."""
        solves = sum(counts["solves"] for counts in self._counts_by_key.values())
        converged = sum(counts["converged"] for counts in self._counts_by_key.values())
        return {"solver_converged": converged / solves} if solves else {}

    def _cached_counts(self, task: CoreTask, rows: list[Row], num_rows: int, seed: int) -> dict[str, Any]:
        """Returns the result of `_count`, from this run or an earlier one if it is known."""
        key = hashlib.sha256(json.dumps([self._identity, task, rows, num_rows, seed]).encode()).hexdigest()[:32]
        if key in self._counts_by_key:
            return self._counts_by_key[key]
        path = self._cache_folder / f"{key}.json"
        # The main process decides, so that either all processes score the task or none does.
        counts = from_all_processes(read_record(path) if is_main_process() else {})[0]
        if counts:
            logger.info("%s: reusing the count from an earlier run.", task.label)
        else:
            counts = self._count(task, rows, num_rows, seed)
            if is_main_process():
                write_record(path, **counts)
        self._counts_by_key[key] = counts
        return counts

    def _count(self, task: CoreTask, rows: list[Row], num_rows: int, seed: int) -> dict[str, float]:
        """Counts, over all processes, the `correct` rows, the `solves` (one per token), and those that `converged`.

        A *solve* is one run of an Attractor model's solver, which iterates towards a fixed point. For any other model,
        both of those counts are 0.
        """
        indices = process_share(range(num_rows))
        num_correct = 0
        bar = progress_bar(show=self._progress, total=len(indices), desc=task.label, unit="row", leave=False)
        with bar, evaluating(self._model), counting_solves(self._model, unpadded_tokens) as count:
            for first in range(0, len(indices), _ROWS_AT_ONCE):
                next_indices = indices[first : first + _ROWS_AT_ONCE]
                num_correct += count_correct(self._likelihoods, self._encoder, task, rows, next_indices, seed)
                bar.update(len(next_indices))
        return summed_over_processes({"correct": num_correct, "solves": count.solves, "converged": count.converged})
