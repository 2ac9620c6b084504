"""Scores a causal language model on labelled sequences, such as parity or state tracking, by their length.

A labelled sequence says which token the model should give after reading each of its tokens. `group_by_length` sorts
such sequences into groups, and `sequence_report` scores each group. Training uses `pad_batch` and `right_answers` too.
"""

from collections import Counter, defaultdict
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor
from transformers import PreTrainedConfig, PreTrainedModel

from modeling_attractor.losses import IGNORE_INDEX

from .model_properties import evaluating, has_solver
from .processes import process_share, summed_over_processes

# A batch has at most this many tokens and this many logits, so that very long sequences stay within memory.
_MAX_BATCH_TOKENS = 2**18
_MAX_BATCH_LOGITS = 2**26
# The solver's diagnostics that are averaged over the sequences' tokens. A token is "at floor" if rounding or
# quantization stopped it short of the tolerance.
_SOLVER_STATISTICS = ("solver_iterations", "solver_converged", "solver_at_floor")


class LabelledSequence(NamedTuple):
    """Holds one tokenized sequence and its labels.

    Args:
        tokens: The token ids that the model reads.
        labels: The token that the model should give after reading each of them, or -100 where nothing is asked.
        length: The length in the task's own unit, such as the number of steps, which need not be tokens.
    """

    tokens: list[int]
    labels: list[int]
    length: int


class RightAnswers(NamedTuple):
    """Says which sequences of a batch the model got right. Both fields have the shape (batch,).

    Args:
        last_label: Whether the sequence's last label is the likeliest token.
        all_labels: Whether all of its labels are.
    """

    last_label: Tensor
    all_labels: Tensor


def group_by_length(
    sequences: Sequence[LabelledSequence], bounds: Sequence[int] | None = None
) -> dict[int, list[LabelledSequence]]:
    """Puts each sequence in the group of the lowest bound that its length does not exceed.

    Args:
        sequences: The sequences. There must be at least one.
        bounds: The groups' greatest lengths. By default they are the powers of two below the longest length. Sequences
            past the last bound form one more group, under the longest length.

    Returns:
        The groups that are not empty, by their bound, in ascending order.
    """
    longest = max(sequence.length for sequence in sequences)
    if not bounds:
        bounds = [2**power for power in range((longest - 1).bit_length())]
    groups = defaultdict(list)
    for sequence in sequences:
        lowest_bound = min((bound for bound in bounds if sequence.length <= bound), default=longest)
        groups[lowest_bound].append(sequence)
    return dict(sorted(groups.items()))


def check_fits(num_tokens: int, config: PreTrainedConfig) -> None:
    """Checks that a model's context has room for a sequence and for one token of answer.

    Args:
        num_tokens: The number of tokens in the sequence.
        config: The model's configuration.

    Raises:
        ValueError: If the sequence is too long.
    """
    context = config.max_position_embeddings
    if num_tokens >= context:
        raise ValueError(
            f"A sequence of {num_tokens:,} tokens and its answer go past the model's context of {context:,} "
            "(max_position_embeddings). Use shorter ones."
        )


def pad_batch(sequences: Sequence[LabelledSequence], width: int) -> tuple[Tensor, Tensor]:
    """Pads sequences on the right, where a causal model needs no attention mask.

    Args:
        sequences: The sequences.
        width: The number of tokens to pad each one to.

    Returns:
        The token ids and the labels, each of shape (batch, width).
    """
    tokens = [sequence.tokens + [0] * (width - len(sequence.tokens)) for sequence in sequences]
    labels = [sequence.labels + [IGNORE_INDEX] * (width - len(sequence.labels)) for sequence in sequences]
    return torch.tensor(tokens), torch.tensor(labels)


def right_answers(logits: Tensor, labels: Tensor) -> RightAnswers:
    """Compares the likeliest tokens with the labels.

    Args:
        logits: The model's logits, of shape (batch, length, vocab_size).
        labels: The labels, of shape (batch, length), with -100 where nothing is asked.

    Returns:
        Whether each row's last label is right, and whether all of its labels are.
    """
    is_right = logits.argmax(dim=-1) == labels
    is_labelled = labels != IGNORE_INDEX
    # The running count of labels first reaches its maximum at the last label.
    last_position = is_labelled.cumsum(dim=1).argmax(dim=1, keepdim=True)
    return RightAnswers(
        last_label=is_right.gather(1, last_position)[:, 0],
        all_labels=(is_right | ~is_labelled).all(dim=1),
    )


@torch.no_grad()
def sequence_report(
    model: PreTrainedModel, groups: Mapping[int, Sequence[LabelledSequence]], batch_size: int = 64, **solver: Any
) -> dict[str, Any]:
    """Scores a model on groups of labelled sequences.

    In a process group, every process passes the same groups and scores a share of each.

    Args:
        model: Any causal language model.
        groups: The sequences by length, as `group_by_length` returns them.
        batch_size: The most sequences in one call of the model. Very long sequences get smaller batches.
        **solver: Solver arguments of the model's `forward`, such as `solver_tol` and `solver_max_iter`.

    Returns:
        `accuracy`, the share of the sequences whose last label is right; `exact_match`, the share whose labels are all
        right; and the number of `sequences`. An Attractor model also has the means over all tokens of
        `solver_iterations`, `solver_converged` (the token reached a fixed point) and `solver_at_floor` (rounding or
        quantization stopped it short of the tolerance). `by_length` has all of these for each group.
    """
    group_reports = {}
    overall_totals = Counter[str]()
    with evaluating(model):
        for length, group in groups.items():
            totals = summed_over_processes(_score_group(model, group, batch_size, solver))
            group_reports[length] = _means(totals)
            overall_totals.update(totals)
    return {**_means(overall_totals), "by_length": group_reports}


def _score_group(
    model: PreTrainedModel, group: Sequence[LabelledSequence], batch_size: int, solver: dict[str, Any]
) -> dict[str, float]:
    """Returns the totals over this process's share of one group."""
    max_batch_tokens = min(_MAX_BATCH_TOKENS, _MAX_BATCH_LOGITS // model.config.vocab_size)
    longest = max(len(sequence.tokens) for sequence in group)
    batch_size = max(1, min(batch_size, max_batch_tokens // longest))
    sequences = process_share(group)
    totals = Counter[str]()
    for first in range(0, len(sequences), batch_size):
        totals.update(_score_batch(model, sequences[first : first + batch_size], solver))
    return dict(totals)


def _score_batch(model: PreTrainedModel, batch: Sequence[LabelledSequence], solver: dict[str, Any]) -> dict[str, int]:
    """Returns one batch's counts of right answers, sequences and tokens, and the sums of the solver's statistics."""
    lengths = [len(sequence.tokens) for sequence in batch]
    input_ids, labels = pad_batch(batch, max(lengths))
    output = model(input_ids.to(model.device), use_cache=False, **solver)
    # `generate` would never give these tokens, so they are not answers here either.
    output.logits[..., model.generation_config.suppress_tokens or []] = -torch.inf
    right = right_answers(output.logits, labels.to(model.device))
    # "accuracy" and "exact_match" are still counts here. `_means` turns them into shares.
    totals = {
        "accuracy": int(right.last_label.sum()),
        "exact_match": int(right.all_labels.sum()),
        "sequences": len(batch),
        "tokens": sum(lengths),
    }
    if has_solver(model):
        is_token = (torch.arange(max(lengths)) < torch.tensor(lengths)[:, None]).to(model.device)
        for name in _SOLVER_STATISTICS:
            totals[name] = int(output[name][is_token].sum())
    return totals


def _means(totals: Mapping[str, float]) -> dict[str, float]:
    """Divides the right answers by the number of sequences, and the solver's statistics by the number of tokens."""
    return {
        "accuracy": totals["accuracy"] / totals["sequences"],
        "exact_match": totals["exact_match"] / totals["sequences"],
        **{name: totals[name] / totals["tokens"] for name in _SOLVER_STATISTICS if name in totals},
        "sequences": totals["sequences"],
    }
