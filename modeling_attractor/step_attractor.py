"""The attractor of a steps model, which works through a question by solving for a written step after each sentence.

After each sentence the attractor holds a *step*: a few tokens that say what is known so far, such as "Ann blue Bo red".
The steps are the point y of a fixed-point problem, and are never part of the model's input or output:

    y₀ = no steps
    F(y) = the steps that the layers write, when they read the text with the steps y in it
    y* = F(y*)

One iteration rewrites all steps at once. A step depends only on what comes before it, so there is exactly one fixed
point, and plain iteration reaches it. Training needs no solve, because worked examples give the fixed point itself: the
loss asks that F(the given steps) be those steps.

The attractor also says at each token whether the next token of an answer is due, and which it is. It reads only the
token embeddings of a pretrained model, its *backbone*.

The layers are in `step_layers.py`. They see the tokens of the text and of its steps as one sequence of *elements*.
"""

from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn
from torch.nn import functional as F
from transformers import initialization as init
from transformers.utils import ModelOutput

from .configuration_attractor_graft import StepsConfig
from .layers import at_least_float32
from .losses import IGNORE_INDEX, to_unit_rms
from .modeling_attractor_graft import Standardizer, token_rms
from .solver import Solution, SolverSettings, iterate, require_converged_prefix
from .step_layers import CONVOLUTION_TAPS, NO_TOKEN, Elements, Memory, StepLayer, indices_of_kept, take

# A token that the attractor may not write gets this logit.
_FORBIDDEN_LOGIT = -1e4
# These factors let the logits of the gates and of the tokens reach useful sizes early in training.
_GATE_SCALE = 2.0
_TOKEN_SCALE = 1.5
# The projection of the embeddings starts this many times too large, and its output is normalized. So it learns slowly,
# and keeps the tokens that training has not seen apart. Otherwise the model is slow to learn to copy new names.
_PROJECTION_SCALE = 8.0
# In the gate's loss, a place where an answer is due counts this many times. So the gate opens wherever a question may
# have ended, such as after any one of its options.
_DUE_ANSWER_WEIGHT = 8.0
# The fields of a solution that have a value for each token.
_PER_TOKEN_FIELDS = ("value", "point", "iterations", "residual", "converged", "at_floor")


class Candidates(NamedTuple):
    """Lists the tokens that one call can read or write, so that the attractor never scores the whole vocabulary.

    The attractor may write a token of `step_vocabulary`, or copy one that its row of text has had so far.

    Args:
        token_ids: (candidates,), in rising order.
        embeddings: (candidates, hidden_size).
        first_positions: (batch, candidates). The position in this call from which each token may be written.
    """

    token_ids: Tensor
    embeddings: Tensor
    first_positions: Tensor

    def indices_of(self, token_ids: Tensor) -> Tensor:
        """Returns the index of each of `token_ids` among the candidates. A negative id gets 0."""
        return torch.searchsorted(self.token_ids, token_ids.contiguous())


@dataclass
class StepsTrainingOutput(ModelOutput):
    """This is what a steps model returns if it is given the right steps.

    Args:
        loss: The sum of all cross-entropies over the batch.
        is_step_wrong: (batch, length). Whether the model would write another step at each token than the given one.
        is_answer_wrong: (batch, length). Whether it would fail to give the next token of an answer that is due there.
    """

    loss: Tensor | None = None
    is_step_wrong: Tensor | None = None
    is_answer_wrong: Tensor | None = None


class StepAttractor(nn.Module):
    """This attractor solves for the steps of a text, and says at each token whether it has an answer.

    Args:
        config: The model's configuration.
    """

    def __init__(self, config: StepsConfig) -> None:
        super().__init__()
        self.config = config
        width = config.hidden_size
        self.standardizer = Standardizer(config.backbone_width or 0)
        self.projection = nn.Linear(config.backbone_width or 0, width, bias=False)
        # Row 0 is added to the tokens of the text, and row 1 to those of steps.
        self.kind_embeddings = nn.Parameter(torch.zeros(2, width))
        self.layers = nn.ModuleList(StepLayer(config) for _ in range(config.num_attractor_layers))
        if not config.reads_steps:
            self.slot_head = nn.Linear(width, (1 + config.step_slots) * width, bias=False)
        # The first gate says that a token of a step comes next, and the second that a token of the answer does.
        self.gates = nn.Linear(width, 2)
        self.token_head = nn.Linear(width, width)

    def reset_parameters(self) -> None:
        """Makes the token head the identity, so that a state first predicts the token whose embedding it holds."""
        init.copy_(self.projection.weight, _PROJECTION_SCALE * self.projection.weight)
        init.normal_(self.kind_embeddings, std=0.2)
        init.copy_(self.token_head.weight, torch.eye(self.config.hidden_size))

    @property
    def dtype(self) -> torch.dtype:
        """This is the type of the weights."""
        return self.projection.weight.dtype

    # The map

    def candidates(self, embed: nn.Module, past_ids: Tensor, text_ids: Tensor, step_ids: Tensor) -> Candidates:
        """Gathers the tokens of one call, and projects the backbone's embeddings of them.

        Args:
            embed: The backbone's token embeddings.
            past_ids: (batch, cached tokens). The text before this call, with `NO_TOKEN` at padding.
            text_ids: (batch, length). The text of this call, padded in the same way.
            step_ids: Any further tokens that will be read, in any shape. This does not make them writable.

        Returns:
            The candidates.
        """
        device = text_ids.device
        vocabulary = torch.tensor(self.config.step_vocabulary or [0], device=device)
        seen_ids = torch.cat([vocabulary.expand(len(text_ids), -1), past_ids, text_ids], dim=1)
        token_ids = torch.cat([seen_ids.flatten(), step_ids.flatten()]).clamp_min(0).unique()

        # All that comes before the text of this call has a negative position.
        length = text_ids.shape[1]
        positions = torch.arange(length - seen_ids.shape[1], length, device=device)
        positions = torch.where(seen_ids == NO_TOKEN, length, positions)
        never = positions.new_full((len(text_ids), len(token_ids)), length)
        first_positions = never.scatter_reduce(1, torch.searchsorted(token_ids, seen_ids), positions, "amin")

        embeddings = embed(token_ids).detach().to(self.projection.weight.device)
        standardized = self.standardizer(embeddings / token_rms(embeddings))
        return Candidates(token_ids, to_unit_rms(self.projection(standardized.to(self.dtype))), first_positions)

    def read(self, elements: Elements, candidates: Candidates, memories: list[Memory]) -> tuple[Tensor, list[Memory]]:
        """Runs the layers once.

        Args:
            elements: The text, with the steps in it.
            candidates: The tokens of this call.
            memories: What each layer knows of the text before.

        Returns:
            Each element's state as (batch, elements, hidden_size), and each layer's memory of these elements alone.
        """
        is_step = elements.slots > 0
        hidden = F.embedding(candidates.indices_of(elements.token_ids), candidates.embeddings)
        hidden = hidden + F.embedding(is_step.long(), self.kind_embeddings)
        is_present = elements.is_present
        if self.config.reads_steps:
            return self._run_layers(hidden, is_present, is_present & is_step, memories)

        # Without the loop, the layers read and recall the text alone, and a head spells each step from its token.
        is_text = is_present & ~is_step
        text_indices = indices_of_kept(is_text)
        is_token = take(is_text, text_indices)
        text_states, new_memories = self._run_layers(take(hidden, text_indices), is_token, is_token, memories)
        holders = take(text_states, (is_text.cumsum(1) - 1).clamp_min(0))
        slot_states = self.slot_head(holders).unflatten(-1, (-1, self.config.hidden_size))
        states = slot_states.take_along_dim(elements.slots[..., None, None], dim=2)[:, :, 0]
        return to_unit_rms(states), new_memories

    def _run_layers(
        self, hidden: Tensor, is_present: Tensor, is_recalled: Tensor, memories: list[Memory]
    ) -> tuple[Tensor, list[Memory]]:
        """Applies all layers to embedded elements, and returns the normalized states and the new memories."""
        visibility = self.layers[0].visibility(memories[0], is_present, is_recalled)  # type: ignore[operator]
        new_memories = []
        for layer, memory in zip(self.layers, memories, strict=True):
            hidden, new_memory = layer(hidden, memory, visibility)
            new_memories.append(new_memory)
        return to_unit_rms(hidden), new_memories

    def token_logits(self, states: Tensor, is_writable: Tensor, candidates: Candidates) -> Tensor:
        """Scores the candidates as the token that follows each state.

        Args:
            states: (..., hidden_size).
            is_writable: (..., candidates). Whether each candidate may be written there.
            candidates: The tokens of this call.

        Returns:
            (..., candidates).
        """
        scaled = self.token_head(states) * (_TOKEN_SCALE * self.config.hidden_size**-0.5)
        return at_least_float32(scaled @ candidates.embeddings.T).masked_fill(~is_writable, _FORBIDDEN_LOGIT)

    def gate_logits(self, states: Tensor) -> tuple[Tensor, Tensor]:
        """Returns the logits that a token of a step follows each state, and that a token of the answer does."""
        step_logits, answer_logits = at_least_float32(_GATE_SCALE * self.gates(states)).unbind(-1)
        return step_logits, answer_logits

    def empty_memories(self, batch_size: int) -> list[Memory]:
        """Returns each layer's memory at the start of `batch_size` texts."""
        return [Memory.empty(batch_size, self.kind_embeddings)] * len(self.layers)

    # Training

    def compare_with(
        self, embed: nn.Module, text_ids: Tensor, step_ids: Tensor, answer_ids: Tensor
    ) -> StepsTrainingOutput:
        """Applies the map once to the right steps, and measures how far they are from being its fixed point.

        Args:
            embed: The backbone's token embeddings.
            text_ids: (batch, length), with `NO_TOKEN` at padding.
            step_ids: (batch, length, slots). The step of each token, filled up with `NO_TOKEN`.
            answer_ids: (batch, length). The token of an answer that follows each token, or -100 where none is due.

        Returns:
            The loss, and where the model is wrong.
        """
        elements = Elements.of(text_ids, step_ids)
        all_labels = torch.cat([step_ids, answer_ids[..., None]], dim=-1)
        candidates = self.candidates(embed, text_ids[:, :0], text_ids, all_labels)
        states, _ = self.read(elements, candidates, self.empty_memories(len(text_ids)))
        rows, columns = elements.is_present.nonzero(as_tuple=True)
        states = states[rows, columns]
        positions = elements.positions[rows, columns]

        # An element is followed by the next token of its step. If that has ended, a token of the answer may be due.
        next_in_step = F.pad(step_ids, (0, 1), value=NO_TOKEN)[rows, positions, elements.slots[rows, columns]]
        continues_step = next_in_step != NO_TOKEN
        next_ids = torch.where(continues_step, next_in_step, answer_ids[rows, positions])
        is_answer_due = ~continues_step & (next_ids != IGNORE_INDEX)
        step_logits, answer_logits = self.gate_logits(states)
        loss = F.binary_cross_entropy_with_logits(step_logits, continues_step.float(), reduction="sum")
        weights = torch.where(is_answer_due, _DUE_ANSWER_WEIGHT, 1.0)
        loss = loss + F.binary_cross_entropy_with_logits(answer_logits, is_answer_due.float(), weights, reduction="sum")

        # A token that is neither in the vocabulary nor in the text cannot be learned, and just counts as a mistake.
        has_next = next_ids >= 0
        targets = candidates.indices_of(next_ids[has_next])
        is_writable = candidates.first_positions[rows[has_next]] <= positions[has_next, None]
        logits = self.token_logits(states[has_next], is_writable, candidates)
        is_reachable = is_writable.gather(1, targets[:, None])[:, 0]
        loss = loss + F.cross_entropy(logits, targets.where(is_reachable, IGNORE_INDEX), reduction="sum")

        is_token_wrong = has_next.masked_scatter(has_next, logits.argmax(-1) != targets)
        is_step_wrong = ((step_logits > 0) != continues_step) | (continues_step & is_token_wrong)
        is_answer_wrong = is_answer_due & (is_token_wrong | (answer_logits <= 0))

        def by_token(is_wrong: Tensor) -> Tensor:
            """Tells for each token of the text whether any of its elements is wrong."""
            return torch.zeros_like(text_ids).index_put((rows, positions), is_wrong.long(), accumulate=True) > 0

        return StepsTrainingOutput(loss, by_token(is_step_wrong), by_token(is_answer_wrong))

    # Solving

    @torch.no_grad()
    def forward(
        self,
        embed: nn.Module,
        text_ids: Tensor,
        cache: Any,
        settings: SolverSettings,
        block_size: int = 0,
        trace: bool = False,
        start: Tensor | None = None,
    ) -> Solution:
        """Solves for the steps of a text, one block of tokens after another.

        Args:
            embed: The backbone's token embeddings.
            text_ids: (batch, length), with `NO_TOKEN` at padding.
            cache: The attractor's layers of the model's cache, or None. It gains this text and its steps.
            settings: What the configuration's `solver_settings` returned.
            block_size: How many tokens to solve at a time. With 0, all are solved at once.
            trace: Whether to return every iterate and its residual.
            start: (batch, length, step_slots). A guess at the steps, or None for no steps. There is only one fixed
                point, so a guess changes how many iterations the solve takes, and not its result.

        Returns:
            The solution. A token's `point` and `iterates` are the ids of its step, filled up with `NO_TOKEN`. Its
            `value` has those ids, the logit of the answer's gate, and the id of the answer's next token. Its residual
            is the share of its step's slots that changed.
        """
        store = _CachedMemories(self, cache)
        past_ids, memories = store.load(len(text_ids))
        if start is None:
            start = text_ids.new_full((*text_ids.shape, self.config.step_slots), NO_TOKEN)
        candidates = self.candidates(embed, past_ids, text_ids, start)

        solutions = []
        length = text_ids.shape[1]
        for first in range(0, length, block_size or length):
            columns = slice(first, first + (block_size or length))
            block_ids = text_ids[:, columns]
            block_candidates = candidates._replace(first_positions=candidates.first_positions - first)
            problem = _BlockProblem(self, block_ids, block_candidates, memories)
            solutions.append(problem.solve(start[:, columns], settings, trace))
            memories = self.extended(memories, problem.new_memories)
            store.add(problem.elements, problem.new_memories, block_ids.shape[1])
        store.commit()
        return _joined(solutions, is_token=text_ids != NO_TOKEN)

    @staticmethod
    def split_value(value: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Splits a solution's `value` into the steps' ids, the logits of the answer's gate, and the answer's ids."""
        return value[..., :-2].long(), value[..., -2], value[..., -1].long()

    def extended(self, memories: list[Memory], later: list[Memory]) -> list[Memory]:
        """Returns each layer's memory of `memories` and then `later`, without what can no longer be seen."""
        reach = self.config.step_window + CONVOLUTION_TAPS
        return [memory.followed_by(new, reach) for memory, new in zip(memories, later, strict=True)]


class _BlockProblem:
    """Binds the attractor's map to one block of tokens, and keeps what its last iteration computed.

    Args:
        attractor: The attractor.
        text_ids: (batch, length). The block's tokens, with `NO_TOKEN` at padding.
        candidates: The tokens of the call, with positions that count from this block.
        memories: What each layer knows of the text before the block.

    Attributes:
        elements: What the last iteration read.
        new_memories: Each layer's memory of those elements.
    """

    elements: Elements
    new_memories: list[Memory]
    _answers: Tensor

    def __init__(
        self, attractor: StepAttractor, text_ids: Tensor, candidates: Candidates, memories: list[Memory]
    ) -> None:
        self._attractor = attractor
        self._text_ids = text_ids
        self._candidates = candidates
        self._memories = memories
        self._num_slots = attractor.config.step_slots

    def solve(self, start_ids: Tensor, settings: SolverSettings, trace: bool) -> Solution:
        """Iterates from the steps `start_ids`, and adds the answers to the solution's value."""
        start = start_ids.float()  # The solver works in float32, which holds any token id exactly.
        is_token = self._text_ids != NO_TOKEN
        solution = iterate(self._rewrite_steps, start, settings, is_token=is_token, trace=trace, measure=_share_changed)
        return solution._replace(value=torch.cat([solution.value, self._answers], dim=-1))

    def _rewrite_steps(self, point: Tensor) -> Tensor:
        """This is the map F, from the steps as (batch, length, slots) to the steps that the layers then write."""
        attractor = self._attractor
        candidates = self._candidates
        step_ids = point.long()
        self.elements = Elements.of(self._text_ids, step_ids)
        states, self.new_memories = attractor.read(self.elements, candidates, self._memories)
        is_writable = candidates.first_positions[:, None] <= self.elements.positions[..., None]
        next_ids = candidates.token_ids[attractor.token_logits(states, is_writable, candidates).argmax(-1)]
        step_logits, answer_logits = attractor.gate_logits(states)

        on_grid = partial(self.elements.on_grid, length=step_ids.shape[1], num_slots=1 + self._num_slots)
        # The last element of a token and its step says what the answer's next token is.
        answers = on_grid(torch.stack([answer_logits.float(), next_ids.float()], dim=-1), fill=0)
        step_lengths = (step_ids != NO_TOKEN).sum(-1)
        self._answers = answers.take_along_dim(step_lengths[..., None, None], dim=2)[:, :, 0]

        # Each element writes the slot after its own, and a step ends at its first empty slot.
        written = on_grid(next_ids.where(step_logits > 0, NO_TOKEN), fill=NO_TOKEN)[..., :-1]
        has_ended = (written == NO_TOKEN).cumsum(-1) > 0
        return written.masked_fill(has_ended, NO_TOKEN).float()


def _share_changed(step: Tensor, _point: Tensor) -> Tensor:
    """Returns each token's residual, which is the share of its slots that one iteration has changed."""
    return (step != 0).float().mean(-1)


def _joined(solutions: list[Solution], is_token: Tensor) -> Solution:
    """Lays the solutions of consecutive blocks end to end. In a trace, a block that ended sooner stays as it ended."""
    fields: dict[str, Any] = {
        name: torch.cat([getattr(block, name) for block in solutions], dim=1) for name in _PER_TOKEN_FIELDS
    }
    # If a block ran out of iterations, every later block was solved on a past that had not converged.
    fields["converged"] = require_converged_prefix(fields["converged"], fields["residual"], None) | ~is_token
    for name in ("iterates", "iterate_residuals") if solutions[0].iterates is not None else ():
        traces = [getattr(block, name) for block in solutions]
        iterations = torch.arange(max(map(len, traces)))
        fields[name] = torch.cat([trace[iterations.clamp_max(len(trace) - 1)] for trace in traces], dim=2)
    return Solution(**fields)


class _CachedMemories:
    """Keeps the layers' memories in transformers' ordinary cache, which has keys and values for each token.

    So whatever handles a cache, such as beam search or continuous batching, handles a steps model too. A token's slots
    stand where a cache has its heads. Each slot has a *record* of its element: the token id, the layer's input, and its
    key and value for recall. One half of a record is stored as keys, and the other as values.

    Args:
        attractor: The attractor.
        cache: The attractor's layers of the model's cache. With None, nothing is loaded or stored.
    """

    def __init__(self, attractor: StepAttractor, cache: Any) -> None:
        self._attractor = attractor
        self._cache = cache
        config = attractor.config
        self._num_slots = 1 + config.step_slots if config.reads_steps else 1
        self._new_records: list[Tensor] = []

    def load(self, batch_size: int) -> tuple[Tensor, list[Memory]]:
        """Returns the cached text as (batch, tokens), with `NO_TOKEN` at padding, and each layer's memory of it."""
        attractor = self._attractor
        memories = attractor.empty_memories(batch_size)
        device = attractor.kind_embeddings.device
        num_past = 0 if self._cache is None else int(self._cache.get_seq_length())
        if num_past == 0:
            return torch.zeros(batch_size, 0, dtype=torch.long, device=device), memories

        # An id is stored plus 1, so that the zeros of an unused place in the cache mean `NO_TOKEN`.
        token_ids = self._cache.layers[0].keys[:, :, :num_past, 0].transpose(1, 2).long() - 1
        elements = Elements.of(token_ids[..., 0], token_ids[..., 1:])
        is_recalled = elements.is_present & ((elements.slots > 0) | (not attractor.config.reads_steps))
        # Of the other elements, only the last few can still be seen.
        from_the_end = elements.is_present.flip(1).cumsum(1).flip(1)
        is_recent = elements.is_present & (from_the_end <= attractor.config.step_window + CONVOLUTION_TAPS)
        indices = indices_of_kept(is_recalled | is_recent)
        rows = torch.arange(batch_size, device=device)[:, None]
        places = (rows, take(elements.slots, indices), take(elements.positions, indices))

        cached = []
        for layer in self._cache.layers:
            records = torch.cat([layer.keys[places], layer.values[places]], dim=-1)[..., 1:-1].to(attractor.dtype)
            inputs, keys_and_values = records.tensor_split([attractor.config.hidden_size], dim=-1)
            cached.append(Memory(inputs, take(is_recent, indices), keys_and_values, take(is_recalled, indices)))
        return token_ids[..., 0], attractor.extended(memories, cached)

    def add(self, elements: Elements, memories: list[Memory], length: int) -> None:
        """Notes the `elements` of a solved block of `length` tokens, with each layer's memory of them."""
        if self._cache is None:
            return
        if not self._attractor.config.reads_steps:  # The layers have read the text alone.
            indices = indices_of_kept(elements.is_present & (elements.slots == 0))
            is_text = take(elements.slots, indices) == 0
            token_ids = take(elements.token_ids, indices).where(is_text, NO_TOKEN)
            elements = Elements(token_ids, take(elements.positions, indices), take(elements.slots, indices))
        ids = elements.token_ids[..., None].float() + 1
        # The id stands at both ends, which makes the two halves equally wide.
        by_layer = [torch.cat([ids, memory.inputs, memory.keys_and_values, ids], dim=-1) for memory in memories]
        self._new_records.append(elements.on_grid(torch.stack(by_layer, dim=2), length, self._num_slots, fill=0))

    def commit(self) -> None:
        """Appends all blocks that were added to the cache."""
        if self._cache is None:
            return
        for layer_idx, records in enumerate(torch.cat(self._new_records, dim=1).unbind(3)):
            keys, values = records.transpose(1, 2).chunk(2, dim=-1)
            self._cache.update(keys, values, layer_idx)
