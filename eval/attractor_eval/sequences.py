"""Scores a causal model on labelled sequences, by their length."""

from collections import Counter, defaultdict
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor
from transformers import PreTrainedConfig, PreTrainedModel

from modeling_attractor.losses import IGNORE_INDEX

from .perplexity import evaluating, has_solver
from .processes import own_share, summed_over_processes

# Keeps a batch of very long sequences within memory: its tokens, and its logits.
_BATCH_TOKENS, _BATCH_LOGITS = 2**18, 2**26
_TOKEN_MEANS = ("solver_iterations", "solver_converged", "solver_at_floor")


class Labelled(NamedTuple):
    tokens: list[int]
    labels: list[int]  # what the model should say after reading each token, or -100
    length: int  # in its task's own unit


def by_length(sequences: Sequence[Labelled], bounds: Sequence[int] | None = None) -> dict[int, list[Labelled]]:
    """Each goes under the first bound that it does not pass: by default a power of two, and at last the longest."""
    longest = max(one.length for one in sequences)
    bounds = sorted(bounds or [2**power for power in range((longest - 1).bit_length())])
    groups = defaultdict(list)
    for one in sequences:
        groups[next((bound for bound in bounds if one.length <= bound), longest)].append(one)
    return dict(sorted(groups.items()))


def check_fits(tokens: int, config: PreTrainedConfig) -> None:
    if tokens >= (context := config.max_position_embeddings):
        raise ValueError(
            f"A sequence of {tokens:,} tokens and its answer go past the model's context of {context:,} "
            "(max_position_embeddings). Use shorter ones."
        )


def padded(sequences: Sequence[Labelled], width: int) -> tuple[Tensor, Tensor]:
    """Tokens and labels, padded on the right, where a causal model needs no mask."""
    tokens = [one.tokens + [0] * (width - len(one.tokens)) for one in sequences]
    labels = [one.labels + [IGNORE_INDEX] * (width - len(one.labels)) for one in sequences]
    return torch.tensor(tokens), torch.tensor(labels)


def right_answers(logits: Tensor, labels: Tensor) -> tuple[Tensor, Tensor]:
    """(batch,) twice: whether a row's last label is predicted, and whether all of its labels are."""
    right, labelled = logits.argmax(dim=-1) == labels, labels != IGNORE_INDEX
    last = labelled.cumsum(dim=1).argmax(dim=1, keepdim=True)
    return right.gather(1, last)[:, 0], (right | ~labelled).all(dim=1)


def _totals(model: PreTrainedModel, batch: Sequence[Labelled], solver: dict[str, Any]) -> dict[str, float]:
    lengths = [len(one.tokens) for one in batch]
    tokens, labels = (part.to(model.device) for part in padded(batch, max(lengths)))
    output = model(tokens, use_cache=False, **solver)
    # As in `generate`.
    output.logits[..., model.generation_config.suppress_tokens or []] = -torch.inf
    last_right, all_right = right_answers(output.logits, labels)
    totals = {"accuracy": int(last_right.sum()), "exact_match": int(all_right.sum())}
    if has_solver(model):
        real = (torch.arange(max(lengths)) < torch.tensor(lengths)[:, None]).to(model.device)
        totals |= {name: int(output[name][real].sum()) for name in _TOKEN_MEANS}
    return {**totals, "sequences": len(batch), "tokens": sum(lengths)}


def _means(totals: Mapping[str, float]) -> dict[str, float]:
    return {
        **{name: totals[name] / totals["sequences"] for name in ("accuracy", "exact_match")},
        **{name: totals[name] / totals["tokens"] for name in _TOKEN_MEANS if name in totals},
        "sequences": totals["sequences"],
    }


@torch.no_grad()
def sequence_report(
    model: PreTrainedModel, groups: Mapping[int, Sequence[Labelled]], batch_size: int = 64, **solver: Any
) -> dict[str, Any]:
    """`accuracy` is the share of sequences whose last label is right, and `exact_match` of those with all right.

    `by_length` has the same for each group. In a process group, every process passes all and takes a share.
    """
    by_group, overall = {}, Counter[str]()
    with evaluating(model):
        for length, group in groups.items():
            most_tokens = min(_BATCH_TOKENS, _BATCH_LOGITS // model.config.vocab_size)
            size = max(1, min(batch_size, most_tokens // max(len(one.tokens) for one in group)))
            own, totals = own_share(group), Counter[str]()
            for first in range(0, len(own), size):
                totals.update(_totals(model, own[first : first + size], solver))
            summed = summed_over_processes(dict(totals))
            by_group[length] = _means(summed)
            overall.update(summed)
    return {**_means(overall), "by_length": by_group}
