"""Lets each job, which is one sequence to generate, choose its own tokens under transformers' continuous batching.

transformers' batch manager wants to choose the tokens itself, with one random number generator for the whole batch.
Our jobs have their own seeds, penalties and log-probabilities. So the manager is set to greedy decoding, and the model
that it runs lets each job choose, and returns one-hot scores that leave the manager no other choice.

Those scores have one entry more than the vocabulary. That extra token is the manager's EOS token, by which a job that
is over leaves the batch.
"""

import logging
from typing import Any

import torch
from torch import Tensor
from torch.nn import functional as F

from modeling_attractor.runtime.batching import PagedModel, Row

from .jobs import Job
from .model_hooks import CallAbandoned, current_call

logger = logging.getLogger(__name__)


class BatchedModel(PagedModel):
    """Runs a model for the batch manager, and hands the logits to the jobs.

    A row is one of the requests that the manager has scheduled for a step. In each step, the base class sorts the rows
    into groups by `group_of`, and then calls `scores` once for each group.

    Args:
        model: The language model.

    Attributes:
        jobs: The jobs that are in the batch or wait for it, by the manager's request id.
    """

    def __init__(self, model: Any) -> None:
        super().__init__(model)
        self.jobs: dict[str, Job] = {}

    @property
    def vocab_size(self) -> int:
        """Returns the size of the vocabulary that the manager sees, which includes `end_token_id`."""
        return super().vocab_size + 1

    @property
    def end_token_id(self) -> int:
        """Returns the extra token that tells the manager that a job is over."""
        return self.vocab_size - 1

    def group_of(self, row: Row) -> Any:
        """Returns a key that is equal for the rows that can share one call of the model.

        Args:
            row: One request in this step.
        """
        job = self.jobs[row.request_id]
        # These get a group of their own. A job that is over needs no call. One that scores its prompt, by reporting the
        # log-probability of each of its tokens, needs the logits at every position.
        if job.is_over or job.scores_prompt:
            return row.request_id
        return super().group_of(row)

    def scores(self, rows: list[Row], paged: Any) -> Tensor:
        """Runs the model on one group of rows, and lets their jobs choose their next tokens.

        Args:
            rows: The requests of the group.
            paged: The manager's paged cache.

        Returns:
            One-hot scores of shape `(len(rows), vocab_size)`, for each job's token or for `end_token_id`.
        """
        jobs = [self.jobs[row.request_id] for row in rows]
        current_call.jobs = jobs  # The model's hooks read this, to stop a call that no job wants any more.
        chosen_ids: list[int | None] = [None] * len(rows)
        try:
            if not all(job.is_over for job in jobs):
                chosen_ids = self._choose_tokens(jobs, rows, paged)
        except CallAbandoned:  # A hook stopped the call, because all of its jobs had ended meanwhile.
            pass
        except Exception as error:  # An error that got through would stop the manager, and with it all other jobs.
            logger.exception("A batch failed.")
            for job in jobs:
                job.end(error)
        token_ids = [self.end_token_id if token_id is None else token_id for token_id in chosen_ids]
        return F.one_hot(torch.tensor(token_ids, device=self.device), self.vocab_size)

    def _choose_tokens(self, jobs: list[Job], rows: list[Row], paged: Any) -> list[int | None]:
        """Calls the model, and returns each job's next token, or None for a job that is now over."""
        if jobs[0].scores_prompt:  # Such a job is alone in its group.
            logits = self.run(rows, paged, logits_to_keep=0).logits  # In transformers, 0 keeps all positions.
            jobs[0].score_prompt(logits[0])
        else:
            logits = self.run(rows, paged, logits_to_keep=1).logits

        # During the call, a hook has noted how many solver iterations each row's last token took.
        chosen_ids = []
        for job, next_logits, iterations in zip(jobs, logits[:, -1], current_call.iterations, strict=True):
            chosen_ids.append(job.choose_token(next_logits, iterations))
        return chosen_ids
