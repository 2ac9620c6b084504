"""Runs jobs on the model, in background threads. A job is one sequence to generate, and takes one of two ways.

Most jobs run *in the batch*, which is transformers' continuous batching with a paged cache.

The others run *alone*, one after another, through `generate` in a thread beside the batch. A job takes that way if it
has a `work_budget`, which marks solver settings so costly that every step of the batch would wait for it. All jobs take
it if the model cannot be batched. The engine finds that out when it starts, by a *trial*: it runs two short prompts
both ways, and compares their log-probabilities.

The engine only computes logits. A job chooses its own tokens from them, and decides when it ends. It *sends* each
token, and then a finish reason or an error, as an *event*. A job that *scores its prompt* first sends the
log-probabilities of the prompt's tokens.
"""

import itertools
import logging
import threading
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from functools import partial
from queue import Queue
from typing import Any

import torch
from torch import Tensor
from transformers import ContinuousBatchingConfig, GenerationConfig

from modeling_attractor.runtime.batching import Manager, context_within_memory

from .batched_model import BatchedModel
from .jobs import Event, Job, Token
from .model_hooks import CallAbandoned, add_hooks, current_call
from .sampling import BiasAndPenalties

logger = logging.getLogger(__name__)

# Only `generate` applies these generation settings, so a model that has one of them is not batched.
_SETTINGS_THAT_NEED_GENERATE = (
    "no_repeat_ngram_size",
    "bad_words_ids",
    "sequence_bias",
    "min_length",
    "min_new_tokens",
    "begin_suppress_tokens",
    "forced_bos_token_id",
    "forced_eos_token_id",
)
# A job chooses its own tokens and decides when it ends, so these arguments stop `generate` from doing so as well.
_LEAVE_CHOICE_TO_JOB = {
    "do_sample": False,
    "num_beams": 1,
    "repetition_penalty": 1.0,
    "suppress_tokens": None,
    "eos_token_id": None,
}

# In the trial at the start, log-probabilities in the batch may differ by this much from those of `generate`.
_TRIAL_TOLERANCE = 0.03
_TRIAL_TOLERANCE_IN_HALF_PRECISION = 0.5


class Engine:
    """Runs jobs on one model. It is a context manager, which starts its threads on entry and stops them on exit.

    Args:
        model: Any causal language model. It is put in evaluation mode. It also gets hooks that note the solver's
            iterations in `current_call`, and raise `CallAbandoned` once all of `current_call.jobs` are over.
        max_model_len: The context to serve, in tokens. None means the model's own, or as much of it as the batch's
            cache holds within its default share of memory.

    Attributes:
        model: That model.
        context_length: The most tokens that a prompt and its answer may have together. It is final after entry.

    Raises:
        ValueError: If `max_model_len` is more than the model's context.
    """

    def __init__(self, model: Any, max_model_len: int | None = None) -> None:
        model_context = model.config.max_position_embeddings
        if max_model_len is not None and max_model_len > model_context:
            raise ValueError(
                f"--max_model_len is {max_model_len:,}, and the model's context is {model_context:,} tokens. Lower it."
            )
        self._max_model_len = max_model_len
        self.context_length: int = max_model_len or model_context
        self.model = model.eval()
        add_hooks(model)
        self._batch_manager: Any = None  # It is None whenever there is no batching.
        self._request_ids = itertools.count()
        self._lone_worker = ThreadPoolExecutor(max_workers=1)
        self._lone_jobs: dict[int, Job] = {}  # These wait or run beside the batch. The key is the job's `id`.

    def __enter__(self) -> "Engine":
        """Starts continuous batching. If that does not work for this model, it warns, and all jobs run alone."""
        try:
            self._start_batching()
            self._check_batching()
        except (ValueError, RuntimeError, AttributeError, TypeError) as error:
            logger.warning("This model is served one request after another, and not in batches. %s", error)
            self._stop_batching()
        else:
            self._limit_context_to_cache()
        return self

    def __exit__(self, *_: Any) -> None:
        """Cancels all jobs, and waits for the threads to stop."""
        self.end_all()
        self._lone_worker.shutdown()
        self._stop_batching()

    def submit(self, job: Job) -> None:
        """Queues a job, and returns at once.

        Args:
            job: The job. Its events arrive through its `send`. To cancel it, set its `is_over`.
        """
        is_batching = self._batch_manager is not None and self._batch_manager.is_running()
        if is_batching and job.work_budget is None:
            self._submit_to_batch(job)
        else:
            self._submit_alone(job)

    def end_all(self, error: Exception | None = None) -> None:
        """Ends every job that is waiting or running.

        Args:
            error: The error to send to the jobs' clients. Without one, the jobs are cancelled in silence.
        """
        jobs = list(self._lone_jobs.values())
        if self._batch_manager is not None:
            jobs += self._batch_manager.model.jobs.values()
        for job in jobs:
            if error is not None:
                job.end(error)
            job.is_over = True

    def _start_batching(self) -> None:
        """Starts transformers' batch manager, and a thread that clears away the jobs that it has finished."""
        for name in _SETTINGS_THAT_NEED_GENERATE:
            if getattr(self.model.generation_config, name, None):
                raise ValueError(f"Its generation settings have {name}.")
        batched_model = BatchedModel(self.model)
        generation_config = GenerationConfig(do_sample=False, eos_token_id=batched_model.end_token_id)
        max_length = self._max_model_len or context_within_memory(batched_model, ContinuousBatchingConfig())
        self._batch_manager = Manager(batched_model, generation_config, max_length=max_length)
        self._batch_manager.warmup()
        self._batch_manager.start()
        threading.Thread(target=_clear_finished_jobs, args=(self._batch_manager,), daemon=True).start()

    def _check_batching(self) -> None:
        """Raises unless the batch gives what `generate` gives. A backbone can be of any kind, so this is tested."""
        batched_logprobs = _run_trial(self._submit_to_batch)
        lone_logprobs = _run_trial(self._submit_alone)
        is_half_precision = self._batch_manager.model.dtype.itemsize == 2
        tolerance = _TRIAL_TOLERANCE_IN_HALF_PRECISION if is_half_precision else _TRIAL_TOLERANCE
        if (batched_logprobs - lone_logprobs).abs().max() > tolerance:
            raise ValueError("In a paged cache it gives other logits.")

    def _limit_context_to_cache(self) -> None:
        """Lowers `context_length` to the longest request that the batch's cache holds, and says so."""
        cache_context = self._batch_manager.model.max_length
        if cache_context < self.context_length:
            logger.warning(
                "To save memory, this server has a context of %s tokens, of the model's %s. --max_model_len raises it.",
                f"{cache_context:,}",
                f"{self.context_length:,}",
            )
            self.context_length = cache_context

    def _stop_batching(self) -> None:
        """Stops the batch manager, if there is one, without waiting for its requests."""
        manager = self._batch_manager
        if manager is not None:
            self._batch_manager = None
            manager.stop(hard_stop=True)

    def _submit_to_batch(self, job: Job) -> None:
        """Adds a job to the continuous batch."""
        request_id = str(next(self._request_ids))
        self._batch_manager.model.jobs[request_id] = job
        # The manager gets room for one token more, since even a job that generates none needs a step to end in.
        self._batch_manager.add_request(job.prompt, request_id, job.max_tokens + 1, **job.solver_arguments)

    def _submit_alone(self, job: Job) -> None:
        """Queues a job for the thread beside the batch."""
        self._lone_jobs[id(job)] = job
        future = self._lone_worker.submit(self._run_alone, job)
        future.add_done_callback(lambda _: self._lone_jobs.pop(id(job)))

    @torch.no_grad()
    def _run_alone(self, job: Job) -> None:
        """Runs a job from its prompt to its end through `generate`."""
        current_call.jobs = [job]
        input_ids = torch.tensor([job.prompt], device=self.model.device)
        try:
            with suppress(CallAbandoned):
                if job.scores_prompt and not job.is_over:
                    output = self.model(input_ids, use_cache=False, **job.solver_arguments)
                    job.score_prompt(output.logits[0])
                if job.max_tokens and not job.is_over:
                    self.model.generate(
                        input_ids,
                        attention_mask=torch.ones_like(input_ids),
                        max_new_tokens=job.max_tokens,
                        logits_processor=[partial(_force_jobs_token, job)],
                        **_LEAVE_CHOICE_TO_JOB,
                        **job.solver_arguments,
                    )
            job.end("length")
        except Exception as error:
            logger.exception("A request failed.")
            job.end(error)


def _force_jobs_token(job: Job, _input_ids: Tensor, scores: Tensor) -> Tensor:
    """Acts as a logits processor for `generate`: the job chooses a token, and all other tokens are ruled out.

    If the job is over, it raises `CallAbandoned` to break out of `generate`.
    """
    token_id = job.choose_token(scores[0], current_call.iterations[0])
    if token_id is None:
        raise CallAbandoned
    forced_scores = torch.full_like(scores, -torch.inf)
    forced_scores[0, token_id] = 0
    return forced_scores


def _clear_finished_jobs(manager: Manager) -> None:
    """Forgets each job that leaves the batch, for as long as the manager runs, and then fails the jobs that remain."""
    jobs = manager.model.jobs
    while manager.is_running():
        result = manager.get_result(timeout=0.5)
        if result:
            # A job normally ends itself before it leaves. So this error reaches only one that the manager dropped.
            job = jobs.pop(result.request_id)
            job.end(RuntimeError(result.error))
    for job in list(jobs.values()):
        job.end(RuntimeError("continuous batching has stopped."))


def _run_trial(submit: Callable[[Job], None]) -> Tensor:
    """Runs two short prompts of different lengths at once, and returns the highest log-probabilities of each step."""
    # Both prompts are made to go on with token 1, so that rounding cannot lead two trials to different sequences.
    force_token = BiasAndPenalties(prompt_length=0, logit_bias={1: 1e9})
    event_queues = []
    for prompt in ([1, 2], [2, 1, 2]):
        events: Queue[Event] = Queue()
        event_queues.append(events)
        job = Job(
            prompt,
            max_tokens=2,
            eos_token_ids=[],
            processors=[force_token],
            do_sample=False,
            num_alternatives=5,
            send=events.put,
        )
        submit(job)

    logprobs = []
    for events in event_queues:
        while isinstance(event := events.get(), Token):
            logprobs += [logprob for _, logprob in event.alternatives]
        if isinstance(event, Exception):
            raise RuntimeError(event)
    return torch.tensor(logprobs)
