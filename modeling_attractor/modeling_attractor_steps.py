"""A steps model, which is a pretrained model with an attractor that works through a question before it answers.

After each sentence the attractor holds a *step*: a few tokens that say what is known so far, such as "Ann blue Bo red".
It solves for all steps as a fixed point, as `step_attractor.py` explains. Where the text has asked its question, a gate
lets it put the next token of its answer into the logits of the pretrained model, the *backbone*:

    p = (1 - gate) · the backbone's probabilities + gate · (1 for the answer's token, and 0 for all others)

The classes here are those of a *graft*, which is any attractor on a pretrained backbone, with another attractor.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import wraps
from typing import Any

import torch
from torch import Tensor
from torch.nn import functional as F

from .attention import Context
from .attractor import unrefined
from .configuration_attractor_graft import StepsConfig
from .decoder import Inputs
from .layers import at_least_float32
from .losses import chunk_rows
from .modeling_attractor_graft import GraftForCausalLM, GraftModel, token_rms
from .modeling_attractor_lm import AttractorModelOutput, Proposal
from .solver import Solution, SolverSettings
from .step_attractor import StepAttractor
from .step_layers import NO_TOKEN


@dataclass
class StepsModelOutput(AttractorModelOutput):
    """This is the output of `StepsModel`, whose `last_hidden_state` is the backbone's own.

    With `output_solver_trace=True`, `solver_iterates` has each iteration's `step_ids`, as floats.

    Args:
        step_ids: (batch, length, step_slots). The step that each token holds, filled up with -1.
        answer_gate: (batch, length). The log-odds that a token of the answer comes next.
        answer_ids: (batch, length). That token.
    """

    step_ids: Tensor | None = None
    answer_gate: Tensor | None = None
    answer_ids: Tensor | None = None


class StepsModel(GraftModel):
    """This is a pretrained backbone with a `StepAttractor` beside it. It has no output layer.

    The arguments are those of `GraftModel`.
    """

    config: StepsConfig
    attractor: Any

    def _add_parts_around_attractor(self, config: Any) -> None:
        """Adds nothing, because the attractor has its own way in and out."""

    def _add_attractor(self, config: Any) -> None:
        """Creates the attractor."""
        self.attractor = StepAttractor(config)
        self.gradient_checkpointing = False

    @torch.no_grad()
    def fit_standardizer(self, input_ids: Tensor) -> None:
        """Measures the mean and the deviation of each channel of the embeddings, on the sample `input_ids`."""
        embeddings = self.get_input_embeddings()(input_ids)
        self.attractor.standardizer.fit(embeddings / token_rms(embeddings))

    def _to_proposal(self, inputs: Inputs, outputs: Any, context: Context, was_solved: bool) -> tuple[Tensor, Callable]:
        """Returns the token ids in the proposal's place, and the backbone's own output for any result."""
        if inputs.input_ids is None and was_solved:
            raise ValueError("A steps model copies tokens, so it needs input_ids in place of inputs_embeds.")
        if context.attentions is not None and was_solved:
            raise ValueError("A steps model returns only its backbone's attentions. Pass solver_max_iter=0 for those.")
        last_state = self.norm(outputs.last_hidden_state)
        input_ids = last_state.new_zeros(last_state.shape[:2]) if inputs.input_ids is None else inputs.input_ids
        return input_ids.long(), lambda _state: last_state

    def _refine(self, proposal: Proposal, settings: SolverSettings, block_size: int, trace: bool) -> Solution:
        """Solves for the steps. With no iterations there are none, and the gate is shut."""
        input_ids = proposal.value.to(self.attractor.kind_embeddings.device)
        context = proposal.context
        if settings.max_iter == 0:
            no_steps = input_ids.new_full((*input_ids.shape, self.config.step_slots), NO_TOKEN).float()
            solution = unrefined(no_steps, context.mask(0).is_token(), trace)
            no_answers = no_steps.new_tensor([-torch.inf, 0]).expand(*input_ids.shape, -1)
            return solution._replace(value=torch.cat([no_steps, no_answers], dim=-1))

        is_token, document_starts = context.documents()
        if is_token is not None:
            input_ids = input_ids.where(is_token.to(input_ids.device), NO_TOKEN)
            _refuse_packed_rows(is_token, document_starts)
        # The layers are small, so half precision would gain little, and a step must not depend on rounding.
        with torch.autocast(input_ids.device.type, enabled=False):
            solve = torch.compiler.disable(self.attractor)
            return solve(self.get_input_embeddings(), input_ids, context.cache, settings, block_size, trace)

    def _build_output(self, last_hidden_state: Tensor, proposal: Proposal, solution: Solution) -> StepsModelOutput:
        """Adds the steps and the answers to the usual output."""
        step_ids, answer_gate, answer_ids = StepAttractor.split_value(solution.value)
        # `solver_distance` is then 0 where a token holds no step.
        start = proposal._replace(value=torch.full_like(solution.point, NO_TOKEN))
        output = super()._build_output(last_hidden_state, start, solution._replace(value=step_ids.float()))
        return StepsModelOutput(**output, step_ids=step_ids, answer_gate=answer_gate, answer_ids=answer_ids)


def _refuse_packed_rows(is_token: Tensor, document_starts: Tensor | None) -> None:
    """Raises if a row has several documents. The arguments are the fields of `Documents`."""
    if document_starts is None:
        return
    is_token, document_starts = torch.broadcast_tensors(is_token, document_starts)
    last_starts = document_starts.masked_fill(~is_token, 0).amax(dim=1, keepdim=True)
    if (is_token & (document_starts != last_starts)).any():
        raise ValueError("A steps model cannot keep packed documents apart. Give each one a row of its own.")


class StepsForCausalLM(GraftForCausalLM):
    """This is a steps model with its backbone's output layer. `attractor train worked-examples` makes one.

    The arguments are those of `GraftForCausalLM`.
    """

    config: StepsConfig
    model: StepsModel
    _base_model_class = StepsModel

    @wraps(GraftForCausalLM.forward)  # `generate` reads the signature.
    def forward(self, *args: Any, **kwargs: Any) -> Any:
        """Runs `GraftForCausalLM.forward`, or with `step_ids` a training pass that needs no backbone.

        That pass takes the keyword arguments of `StepAttractor.compare_with`, and returns its result. It goes through
        this method because a wrapper for several processes must see it.
        """
        if "step_ids" not in kwargs:
            return super().forward(*args, **kwargs)
        with torch.autocast(self.device.type, enabled=False):
            return self.model.attractor.compare_with(self.get_input_embeddings(), **kwargs)

    def _head_input(self, outputs: Any) -> Tensor:
        """Returns the backbone's last state with the answer's gate and token after it, for `_logits`."""
        hidden = at_least_float32(outputs.last_hidden_state)
        answers = torch.stack([outputs.answer_gate, outputs.answer_ids], dim=-1)
        return torch.cat([hidden, answers.to(hidden)], dim=-1)

    def _logits(self, hidden: Tensor) -> Tensor:
        """Gives the answer's token the probability sigmoid(gate), and shares out the rest as the backbone does.

        Only that token's logit changes. `hidden` is the result of `_head_input`.
        """
        state, gate, answer_ids = hidden.tensor_split([-2, -1], dim=-1)
        logits = super()._logits(state.to(self.lm_head.weight.dtype))
        answer_ids = answer_ids.long().to(logits.device)
        raised = torch.logaddexp(logits.gather(-1, answer_ids), logits.logsumexp(-1, keepdim=True) + gate.to(logits))
        return logits.scatter(-1, answer_ids, raised)

    def _chunked_loss(self, hidden: Tensor, target_ids: Tensor) -> Tensor:
        """Returns the summed cross-entropy of what `_logits` gives, from a few tokens' logits at a time."""
        size = chunk_rows(hidden.device.type, self.config.vocab_size)
        chunks = zip(hidden.flatten(0, 1).split(size), target_ids.flatten().split(size), strict=True)
        losses = [
            F.cross_entropy(at_least_float32(self._logits(states)), targets, reduction="sum")
            for states, targets in chunks
        ]
        return torch.stack(losses).sum()
