"""Runs jobs: in transformers' continuous batching, or beside it through `generate`.

The second way is for a model that cannot be paged, and for a job that asks more of the solver than the server's own
settings do, since every step of the batch would wait for it.
"""

import itertools
import logging
import threading
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from queue import Queue
from typing import Any

import torch
from torch import Tensor, nn
from transformers import GenerationConfig

from modeling_attractor.runtime.batching import Manager, PagedModel, Row

from .jobs import Adjustments, Event, Job, Token
from .request_limits import Work, work_of_a_pass

logger = logging.getLogger(__name__)

# Of a model's generation settings, those that only `generate` applies.
_NOT_IN_A_BATCH = ["no_repeat_ngram_size", "bad_words_ids", "sequence_bias", "min_length", "min_new_tokens"]
_NOT_IN_A_BATCH += ["begin_suppress_tokens", "forced_bos_token_id", "forced_eos_token_id"]
_MOST_DIFFERENCE, _MOST_IN_HALF_PRECISION = 0.03, 0.5  # between paged and plain log-probabilities
_running = threading.local()  # the `jobs` that this thread's call of the model is for, and each one's last `passes`


class _Abandoned(Exception):
    """No job wants the rest of this call."""


def _stop_if_abandoned(_layer: nn.Module, _inputs: Any) -> None:
    if (jobs := getattr(_running, "jobs", None)) and all(job.is_over for job in jobs):
        raise _Abandoned


def _charge_a_pass(_layer: nn.Module, inputs: Any) -> None:
    for job in getattr(_running, "jobs", ()):
        if job.work is not None:
            job.work.left -= work_of_a_pass(inputs[0].shape[1])
            if job.work.left < 0:
                job.end("length" if job.tokens else Work.refusal())


def _note_passes(_model: nn.Module, _inputs: Any, output: Any) -> None:
    counts = output.get("solver_iterations")
    _running.passes = [0] * len(output.logits) if counts is None else counts[:, -1].tolist()


def _logprobs_of_a_trial(submit: Callable[[Job], None]) -> list[float]:
    """The likeliest ones, for two prompts at once that are both made to go on with token 1."""
    queues, found = [Queue[Event]() for _ in range(2)], []
    for prompt, events in zip(([1, 2], [2, 1, 2]), queues, strict=True):
        submit(Job(prompt, 2, [], [Adjustments(0, {1: 1e9}, 0, 0)], False, alternatives=5, send=events.put))
    for events in queues:
        while isinstance(event := events.get(), Token):
            found += [logprob for _, logprob in event.alternatives]
        if isinstance(event, Exception):
            raise RuntimeError(event)
    return found


class _ChoosingModel(PagedModel):
    """Each job chooses its token, and the engine is shown only that one. One more than the vocabulary ends a job."""

    def __init__(self, model: Any) -> None:
        super().__init__(model)
        self.jobs: dict[str, Job] = {}

    @property
    def vocab_size(self) -> int:
        return super().vocab_size + 1

    def group_of(self, row: Row) -> Any:
        job = self.jobs[row.request_id]
        return row.request_id if job.is_over or job.scores_prompt else super().group_of(row)

    def scores(self, rows: list[Row], paged: Any) -> Tensor:
        jobs = _running.jobs = [self.jobs[row.request_id] for row in rows]
        chosen: list[int | None] = [None] * len(rows)
        try:
            if not jobs[0].is_over or len(jobs) > 1:
                output = self.run(rows, paged, logits_to_keep=0 if jobs[0].scores_prompt else 1)
                if jobs[0].scores_prompt:
                    jobs[0].score_prompt(output.logits[0])
                chosen = list(map(Job.choose, jobs, output.logits[:, -1], _running.passes))
        except _Abandoned:
            pass
        except Exception as error:  # the engine would die of it
            logger.exception("A batch failed.")
            for job in jobs:
                job.end(error)
        tokens = torch.tensor([self.vocab_size - 1 if token is None else token for token in chosen], device=self.device)
        return nn.functional.one_hot(tokens, self.vocab_size)


class Engine:
    def __init__(self, model: Any) -> None:
        self.model, self._numbers, self._aside = model.eval(), itertools.count(), ThreadPoolExecutor(1)
        self._waiting_aside: dict[int, Job] = {}
        self._manager: Any = None
        if attractor := getattr(model.base_model, "attractor", None):
            attractor.layers[0].register_forward_pre_hook(_charge_a_pass)
        for layers in filter(lambda module: isinstance(module, nn.ModuleList), model.modules()):
            for layer in layers:
                layer.register_forward_pre_hook(_stop_if_abandoned)
        model.register_forward_hook(_note_passes)

    def __enter__(self) -> "Engine":
        try:
            if named := [name for name in _NOT_IN_A_BATCH if getattr(self.model.generation_config, name, None)]:
                raise ValueError(f"Its generation settings have {named[0]}.")
            paged = _ChoosingModel(self.model)
            self._manager = Manager(paged, GenerationConfig(do_sample=False, eos_token_id=paged.vocab_size - 1))
            self._manager.warmup()
            self._manager.start()
            threading.Thread(target=self._collect, args=(self._manager,), daemon=True).start()
            self._check_paging()
        except (ValueError, RuntimeError, AttributeError, TypeError) as error:
            logger.warning("This model's requests are answered one after another. %s", error)
            self._stop_batching()
        return self

    def __exit__(self, *_: Any) -> None:
        self.end_all()
        self._aside.shutdown()
        self._stop_batching()

    def end_all(self, error: Exception | None = None) -> None:
        """Their clients are told of an `error`."""
        for job in [*self._waiting_aside.values(), *(self._manager.model.jobs.values() if self._manager else ())]:
            if error is not None:
                job.end(error)
            job.is_over = True

    def _stop_batching(self) -> None:
        if (manager := self._manager) is not None:
            self._manager = None
            manager.stop(hard_stop=True)

    def _check_paging(self) -> None:
        """A backbone can be of any kind, so see that it gives in a batch what it gives through `generate`."""
        batched, alone = (
            torch.tensor(_logprobs_of_a_trial(way)) for way in (self._submit_to_batch, self._submit_aside)
        )
        most = _MOST_IN_HALF_PRECISION if self._manager.model.dtype.itemsize == 2 else _MOST_DIFFERENCE
        if (batched - alone).abs().max() > most:
            raise ValueError("In a paged cache it gives other logits.")

    def submit(self, job: Job) -> None:
        """It returns at once. To cancel a job, set its `is_over`."""
        is_batched = job.work is None and self._manager is not None and self._manager.is_running()
        (self._submit_to_batch if is_batched else self._submit_aside)(job)

    def _submit_to_batch(self, job: Job) -> None:
        self._manager.model.jobs[name := str(next(self._numbers))] = job
        self._manager.add_request(job.prompt, name, job.max_tokens + 1, **job.solver)

    def _collect(self, manager: Manager) -> None:
        while manager.is_running():
            if result := manager.get_result(timeout=0.5):
                manager.model.jobs.pop(result.request_id).end(RuntimeError(result.error))
        for job in list(manager.model.jobs.values()):
            job.end(RuntimeError("continuous batching has stopped."))

    def _submit_aside(self, job: Job) -> None:
        self._waiting_aside[id(job)] = job
        self._aside.submit(self._generate, job).add_done_callback(lambda _: self._waiting_aside.pop(id(job)))

    @torch.no_grad()
    def _generate(self, job: Job) -> None:
        def choose(_seen: Tensor, scores: Tensor) -> Tensor:
            if (token := job.choose(scores[0], _running.passes[0])) is None:
                raise _Abandoned
            return torch.full_like(scores, -torch.inf).index_fill(1, scores.new_tensor([token]).long(), 0)

        _running.jobs, ids = [job], torch.tensor([job.prompt], device=self.model.device)
        left_to_the_job = {"do_sample": False, "num_beams": 1, "repetition_penalty": 1.0, "suppress_tokens": None}
        options = left_to_the_job | {"attention_mask": torch.ones_like(ids), "eos_token_id": None, **job.solver}
        try:
            with suppress(_Abandoned):
                if job.scores_prompt and not job.is_over:
                    job.score_prompt(self.model(ids, use_cache=False, **job.solver).logits[0])
                if job.max_tokens and not job.is_over:
                    self.model.generate(ids, max_new_tokens=job.max_tokens, logits_processor=[choose], **options)
            job.end("length")
        except Exception as error:
            logger.exception("A request failed.")
            job.end(error)
