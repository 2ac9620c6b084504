"""CORE and CORE-Extended for any causal model."""

import hashlib
import json
import logging
from collections.abc import Sequence
from pathlib import Path
from statistics import fmean, stdev
from typing import Any

import torch
from transformers import PreTrainedModel, PreTrainedTokenizerFast

from attractor_data.tokenization.encoder import DocumentEncoder
from attractor_hub.records import read_record, write_record
from modeling_attractor.extensions import did_you_mean

from ..convergence import counting_solves
from ..harness import harness_model, unpadded_tokens
from ..processes import from_all_processes, is_main_process, own_share, progress_bar, summed_over_processes
from .bundle import default_cache, find_bundle
from .scoring import Row, count_correct, first_token, read_rows
from .tasks import CORE, CORE_EXTENDED, CoreTask

logger = logging.getLogger(__name__)

_ROWS_AT_ONCE = 128
_SCORING_VERSION = 2  # raise it when the scoring rules or the saved counts change, so that old counts are not reused


def select_tasks(labels: Sequence[str] | None, extended: bool) -> Sequence[CoreTask]:
    if labels is None:
        return CORE_EXTENDED if extended else CORE
    if extended:
        raise ValueError("--tasks names the tasks itself, extended ones included. Leave out --extended.")
    known = {task.label: task for task in CORE_EXTENDED}
    for label in labels or [""]:
        if label not in known:
            raise ValueError(f"Unknown task {label!r}.{did_you_mean(label, known)} The tasks are {', '.join(known)}.")
    return [known[label] for label in dict.fromkeys(labels)]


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
    """Accuracies are means over the seeds, which choose the shots; each `spread` is their standard deviation.

    `core` and `core_extended` are None unless every row of every task in that suite was scored. Finished tasks are
    kept in `cache_dir`, and reused for the same weights, settings and data. A model with a solver also has
    `solver_converged`, the share of the prompts' tokens whose solve converged.
    """
    cache = Path(cache_dir or default_cache())
    chosen, seeds = select_tasks(tasks, extended), list(dict.fromkeys(seeds))
    bundle = find_bundle(data, cache)
    missing = [task.label for task in chosen if not (bundle / task.file).is_file()]
    if missing and (tasks is not None or len(missing) == len(chosen)):
        raise FileNotFoundError(f"{bundle} has no data for {', '.join(missing)}. Leave them out, or check --data.")
    rows = {task: read_rows(bundle / task.file, task) for task in chosen if task.label not in missing}

    scorer = _Scorer(model, tokenizer, batch_size, cache / "scores", progress)
    sizes = {task: min(len(rows[task]), limit or len(rows[task])) for task in rows}
    accuracies = {
        # Without shots, the seed changes nothing.
        task: [scorer.correct(task, rows[task], n, seed if task.shots else 0) / n for seed in seeds]
        for task, n in sizes.items()
    }
    centered = {task: [(a - task.baseline) / (1 - task.baseline) for a in accuracies[task]] for task in rows}

    def over_seeds(suite: Sequence[CoreTask]) -> dict[str, float | None]:
        means = [fmean(column) for column in zip(*(centered[task] for task in suite), strict=True)]
        return {"mean": fmean(means), "spread": _spread(means)}

    def if_whole(suite: Sequence[CoreTask]) -> dict[str, float | None] | None:
        whole = all(task in rows and sizes[task] == len(rows[task]) >= task.rows for task in suite)
        return over_seeds(suite) if whole else None

    return {
        "tasks": {
            task.label: {
                "accuracy": fmean(accuracies[task]),
                "centered": fmean(centered[task]),
                "spread": _spread(centered[task]),
                "n": sizes[task],
            }
            for task in rows
        },
        "centered": over_seeds(list(rows)),
        "core": if_whole(CORE),
        "core_extended": if_whole(CORE_EXTENDED),
        "missing": missing,
        "seeds": seeds,
        "first_token": scorer.first_token,
        **scorer.convergence(),
    }


def _spread(values: list[float]) -> float | None:
    return stdev(values) if len(values) > 1 else None


class _Scorer:
    def __init__(
        self, model: PreTrainedModel, tokenizer: PreTrainedTokenizerFast, batch_size: int, saved: Path, progress: bool
    ) -> None:
        self._lm, self._encoder = harness_model(model, tokenizer, batch_size), DocumentEncoder(tokenizer)
        self._saved, self._progress = saved, progress
        self._counts: dict[str, dict[str, Any]] = {}
        identity = hashlib.sha256((model.config.to_json_string() + tokenizer.backend_tokenizer.to_str()).encode())
        for weight in model.parameters():
            identity.update(weight.detach().cpu().flatten().view(torch.uint8).numpy().data)
        self.first_token = first_token(self._lm, self._encoder)
        if self.first_token != self._lm.prefix_token_id:
            logger.warning("Each prompt opens with token 1 and not with BOS, as in the authors' evaluator.")
        self._identity = [_SCORING_VERSION, identity.hexdigest(), self.first_token, model.device.type]

    def correct(self, task: CoreTask, rows: list[Row], count: int, seed: int) -> int:
        key = hashlib.sha256(json.dumps([self._identity, task, rows, count, seed]).encode()).hexdigest()[:32]
        if key not in self._counts:
            path = self._saved / f"{key}.json"
            if saved := from_all_processes(read_record(path) if is_main_process() else {})[0]:
                logger.info("%s: reusing the count from an earlier run.", task.label)
            else:
                saved = self._score(task, rows, count, seed)
                if is_main_process():
                    write_record(path, **saved)
            self._counts[key] = saved
        return self._counts[key]["correct"]

    def convergence(self) -> dict[str, float]:
        """Returns `solver_converged` over all tasks so far, or nothing for a model without a solver."""
        solves = sum(counts["solves"] for counts in self._counts.values())
        converged = sum(counts["converged"] for counts in self._counts.values())
        return {"solver_converged": converged / solves} if solves else {}

    def _score(self, task: CoreTask, rows: list[Row], count: int, seed: int) -> dict[str, float]:
        """Counts the rows that are `correct`, the `solves`, and those that `converged`."""
        indices = own_share(range(count))
        correct = 0
        bar = progress_bar(show=self._progress, total=len(indices), desc=task.label, unit="row", leave=False)
        with bar, counting_solves(self._lm.model, unpadded_tokens) as solve_count:
            for first in range(0, len(indices), _ROWS_AT_ONCE):
                part = indices[first : first + _ROWS_AT_ONCE]
                correct += count_correct(self._lm, self._encoder, task, rows, part, seed)
                bar.update(len(part))
        return summed_over_processes({"correct": correct, **vars(solve_count)})
