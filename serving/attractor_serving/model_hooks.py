"""Watches the model while it runs, through PyTorch's forward hooks.

One call of the model can hold a long solve, which is the solver's iteration to a fixed point, and the server must be
able to act within it. A job is one sequence to generate. The hooks stop a call that no job wants any more, charge each
iteration to the request's budget of solver work, and note how many iterations a call took.

Two threads may run the same model at once: one for continuous batching, and one for the jobs that run alone. So each
thread says in its own `current_call` which jobs it is working for.
"""

import threading
from collections.abc import Sequence
from typing import Any

from torch import nn

from .jobs import Job
from .request_limits import too_much_work


class CallAbandoned(Exception):
    """Breaks out of a call of the model, or of `generate`, when no job wants the rest of it."""


class _CurrentCall(threading.local):
    """Describes this thread's call of the model.

    Attributes:
        jobs: The jobs that the call is for, one for each row of its batch. The caller sets them before the call.
        iterations: The number of solver iterations that each row's last token took. A hook sets them after the call.
    """

    jobs: Sequence[Job] = ()
    iterations: Sequence[int] = ()


current_call = _CurrentCall()


def add_hooks(model: Any) -> None:
    """Registers the hooks on a model, for as long as it lives.

    Args:
        model: Any causal language model, with or without an attractor.
    """
    attractor = getattr(model.base_model, "attractor", None)
    if attractor:
        # The attractor is the few layers that a solve iterates, so its first layer runs once in each iteration.
        attractor.layers[0].register_forward_pre_hook(_charge_iteration)
    # A backbone can be of any architecture, but its layers are always in a `ModuleList`.
    for module in model.modules():
        if isinstance(module, nn.ModuleList):
            for layer in module:
                layer.register_forward_pre_hook(_stop_if_abandoned)
    model.register_forward_hook(_note_iterations)


def _charge_iteration(_layer: nn.Module, inputs: Any) -> None:
    """Charges an iteration to each job that has a budget, and ends a job whose budget is overdrawn."""
    for job in current_call.jobs:
        if job.work_budget is None:
            continue
        hidden_states = inputs[0]  # (batch, tokens, hidden_size)
        job.work_budget.charge_iteration(hidden_states.shape[1])
        if job.work_budget.is_overdrawn:
            # An answer that has begun is cut short. Before its first token, the request is refused.
            job.end("length" if job.tokens else too_much_work())


def _stop_if_abandoned(_layer: nn.Module, _inputs: Any) -> None:
    """Raises `CallAbandoned` before a layer runs, if all the jobs of this call are over."""
    jobs = current_call.jobs
    if jobs and all(job.is_over for job in jobs):
        raise CallAbandoned


def _note_iterations(_model: nn.Module, _inputs: Any, output: Any) -> None:
    """Keeps the iterations of each row's last token, since `generate` does not pass the model's output on."""
    iterations = output.get("solver_iterations")  # (batch, tokens), or None for a model without a solver
    if iterations is None:
        current_call.iterations = [0] * len(output.logits)
    else:
        current_call.iterations = iterations[:, -1].tolist()
