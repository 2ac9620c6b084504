"""Loss, perplexity and bits per byte over whole documents, for any causal model."""

import math
from collections import Counter
from collections.abc import Iterable, Iterator, Sized
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn import functional as F
from torch.nn.utils.rnn import pad_sequence
from transformers import PreTrainedModel, PreTrainedTokenizerFast

from modeling_attractor.lm_loss import IGNORE_INDEX

from .encoding import DocumentEncoder
from .processes import own_share, progress_bar, summed_over_processes

# Sorted by length together. More would pad less and hold more text in memory.
_DOCUMENTS_AT_ONCE, _CHARACTERS_AT_ONCE = 256, 2**22
SOLVER_STATISTICS = ("solver_iterations", "solver_converged", "solver_at_floor", "solver_distance")


class _Window(NamedTuple):
    tokens: list[int]
    scored: int  # how many of the last tokens are predicted


def has_solver(model: PreTrainedModel) -> bool:
    return model.config.model_type in ("attractor", "attractor_graft")


def require_solver(model: PreTrainedModel) -> None:
    if not has_solver(model) or not model.config.num_attractor_layers:
        raise ValueError("This needs an Attractor language model with a solver, and this model has none.")


def context_length(model: PreTrainedModel) -> int:
    context = getattr(model.config.get_text_config(), "max_position_embeddings", None)
    return context or 2048  # lm-eval's choice for models without a limit


def _windows(tokens: list[int], context: int) -> Iterator[_Window]:
    """Predicts every token but the first once. The last window reaches back to fill the context, as lm-eval's does."""
    for first in range(1, len(tokens), context):
        end = min(first + context, len(tokens))
        yield _Window(tokens[max(0, end - context - 1) : end], end - first)


def _chunks(documents: Iterable[str]) -> Iterator[list[str]]:
    chunk, characters = [], 0
    for document in documents:
        chunk.append(document)
        if (characters := characters + len(document)) >= _CHARACTERS_AT_ONCE or len(chunk) == _DOCUMENTS_AT_ONCE:
            yield chunk
            chunk, characters = [], 0
    if chunk:
        yield chunk


def solver_totals(output: Any, counted: Tensor) -> Tensor:
    """Sums of `SOLVER_STATISTICS` over the counted tokens."""
    return torch.stack([(output[name] * counted).sum(dtype=torch.float32) for name in SOLVER_STATISTICS])


def _score(model: PreTrainedModel, windows: list[_Window], solver: dict[str, Any]) -> dict[str, float]:
    def padded(rows: list[list[int]], filler: int) -> Tensor:
        return pad_sequence([torch.tensor(row) for row in rows], True, filler).to(model.device)

    inputs = padded([window.tokens[:-1] for window in windows], -1)
    targets = padded([[IGNORE_INDEX] * (len(t) - 1 - scored) + t[-scored:] for t, scored in windows], IGNORE_INDEX)
    batch = {"input_ids": inputs.clamp_min(0), "attention_mask": inputs >= 0, "use_cache": False}
    if not has_solver(model) and model.config.model_type != "attractor_baseline":
        logits = model(**batch).logits
        losses = [
            F.cross_entropy(row.float(), wanted, reduction="sum") for row, wanted in zip(logits, targets, strict=True)
        ]
        return {"nats": sum(loss.item() for loss in losses)}
    output = model(**batch, shift_labels=targets, skip_logits=True, num_items_in_batch=1, **solver)
    if not has_solver(model):
        return {"nats": output.loss.item()}
    statistics = solver_totals(output, targets != IGNORE_INDEX).tolist()
    return {"nats": output.loss.item(), **dict(zip(SOLVER_STATISTICS, statistics, strict=True))}


@torch.no_grad()
def perplexity(
    model: PreTrainedModel,
    tokenizer: PreTrainedTokenizerFast,
    documents: Iterable[str],
    batch_size: int = 8,
    progress: bool = False,
    **solver: Any,
) -> dict[str, float]:
    """Scores each document's own tokens, from a BOS (or else EOS) that is not scored itself.

    Returns `loss` (nats a token), `perplexity`, `bits_per_byte`, `tokens`, `documents` and, for an Attractor model,
    the means of `SOLVER_STATISTICS`. In a process group, every process passes the same documents and takes a share.
    """
    if solver and not has_solver(model):
        raise ValueError(f"This model has no solver, so {', '.join(solver)} cannot apply to it.")
    encoder, context = DocumentEncoder(tokenizer), context_length(model)
    totals: Any = Counter()
    was_training = model.training
    model.eval()
    total = len(documents) if isinstance(documents, Sized) else None
    with progress_bar(show=progress, total=total, desc="perplexity", unit="doc", leave=False) as bar:
        for chunk in _chunks(documents):
            texts = list(own_share(chunk))
            windows = [w for ids in encoder.encode(texts) for w in _windows(encoder.boundary + ids, context)]
            windows.sort(key=lambda window: -len(window.tokens))
            totals.update(documents=len(texts), bytes=sum(map(encoder.text_bytes, texts)))
            done = bar.n
            for first in range(0, len(windows), batch_size):
                batch = windows[first : first + batch_size]
                totals.update(_score(model, batch, solver), tokens=sum(window.scored for window in batch))
                bar.update(done + len(chunk) * (first + len(batch)) // len(windows) - bar.n)
    model.train(was_training)

    totals = summed_over_processes(totals)
    if not totals.get("tokens"):
        raise ValueError("There is no text to score. Give at least one document that is not empty.")
    loss = totals["nats"] / totals["tokens"]
    return {
        "loss": loss,
        "perplexity": torch.tensor(loss, dtype=torch.float64).exp().item(),  # overflows to inf, where math.exp raises
        "bits_per_byte": totals["nats"] / math.log(2) / totals["bytes"],
        "tokens": totals["tokens"],
        "documents": totals["documents"],
        **{name: totals[name] / totals["tokens"] for name in SOLVER_STATISTICS if name in totals},
    }
