"""Loss, perplexity and bits per byte over whole documents, for any causal model."""

import math
from collections import Counter
from collections.abc import Iterable, Iterator, Sized
from contextlib import contextmanager
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn import functional as F
from torch.nn.utils.rnn import pad_sequence
from transformers import PreTrainedModel, PreTrainedTokenizerFast

from attractor_data.text.document_types import Conversation, LabelledTokens
from attractor_data.tokenization.encoder import DocumentEncoder, Encoded
from modeling_attractor.losses import IGNORE_INDEX

from .processes import own_share, progress_bar, summed_over_processes

# Sorted by length together. More would pad less and hold more text in memory.
_DOCUMENTS_AT_ONCE, _CHARACTERS_AT_ONCE = 256, 2**22
SOLVER_STATISTICS = ("solver_iterations", "solver_converged", "solver_at_floor", "solver_distance")


class _Window(NamedTuple):
    tokens: list[int]
    targets: list[int]  # what follows each, or -100

    @property
    def scored(self) -> int:
        return len(self.targets) - self.targets.count(IGNORE_INDEX)


def has_solver(model: PreTrainedModel) -> bool:
    return model.config.model_type in ("attractor", "attractor_graft")


def require_solver(model: PreTrainedModel) -> None:
    if not has_solver(model) or not model.config.num_attractor_layers:
        raise ValueError("This needs an Attractor language model with a solver, and this model has none.")


def check_solver_arguments(model: PreTrainedModel, solver: dict[str, Any]) -> None:
    if solver and not has_solver(model):
        raise ValueError(f"This model has no solver, so {', '.join(solver)} cannot apply to it.")


@contextmanager
def evaluating(model: PreTrainedModel) -> Iterator[None]:
    was_training = model.training
    model.eval()
    try:
        yield
    finally:
        model.train(was_training)


def context_length(model: PreTrainedModel) -> int:
    context = getattr(model.config.get_text_config(), "max_position_embeddings", None)
    return context or 2048  # lm-eval's choice for models without a limit


def _windows(encoded: Encoded, context: int) -> Iterator[_Window]:
    """Predicts each scored token once. The last window reaches back to fill the context, as lm-eval's does."""
    tokens, scored = encoded
    for first in range(1, len(tokens), context):
        end = min(first + context, len(tokens))
        start = max(0, end - context - 1)
        if any(scored[first:end]):
            targets = [tokens[at] if at >= first and scored[at] else IGNORE_INDEX for at in range(start + 1, end)]
            yield _Window(tokens[start : end - 1], targets)


def _encoded(encoder: DocumentEncoder, texts: list[str]) -> Iterator[tuple[Encoded, int]]:
    """Each with the bytes of what is scored."""
    in_part = LabelledTokens | Conversation if encoder.train_on == "answers" else LabelledTokens
    for example in (encoder.example(text) for text in texts if isinstance(text, in_part)):
        yield example, encoder.scored_bytes(example)
    whole = [text for text in texts if not isinstance(text, in_part)]
    for text, ids in zip(whole, encoder.encode(whole), strict=True):
        yield Encoded(ids := encoder.boundary + ids, [True] * len(ids)), encoder.text_bytes(text)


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

    inputs = padded([window.tokens for window in windows], -1)
    targets = padded([window.targets for window in windows], IGNORE_INDEX)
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
    train_on: str = "all",
    special_tokens: str | None = None,
    **solver: Any,
) -> dict[str, float]:
    """Scores each document's own tokens, from a BOS (or else EOS) that is not scored itself.

    Of token ids with labels, only those are scored, and with `train_on="answers"` only those of a conversation.
    Returns `loss` (nats a token), `perplexity`, `bits_per_byte`, `tokens`, `documents` and, for an Attractor model,
    the means of `SOLVER_STATISTICS`. In a process group, every process passes the same documents and takes a share.
    """
    check_solver_arguments(model, solver)
    encoder, context = DocumentEncoder(tokenizer, train_on, special_tokens), context_length(model)
    totals: Any = Counter()
    total = len(documents) if isinstance(documents, Sized) else None
    with evaluating(model), progress_bar(show=progress, total=total, desc="perplexity", unit="doc", leave=False) as bar:
        for chunk in _chunks(documents):
            encoded = list(_encoded(encoder, list(own_share(chunk))))
            windows = [window for each, _ in encoded for window in _windows(each, context)]
            windows.sort(key=lambda window: -len(window.tokens))
            totals.update(documents=len(encoded), bytes=sum(count for _, count in encoded))
            done = bar.n
            for first in range(0, len(windows), batch_size):
                batch = windows[first : first + batch_size]
                totals.update(_score(model, batch, solver), tokens=sum(window.scored for window in batch))
                bar.update(done + len(chunk) * (first + len(batch)) // len(windows) - bar.n)

    totals = summed_over_processes(totals)
    if not totals.get("tokens"):
        raise ValueError("There is no text to score. Give at least one document that is not empty.")
    loss = totals["nats"] / totals["tokens"]
    return {
        "loss": loss,
        "perplexity": torch.tensor(loss, dtype=torch.float64).exp().item(),  # overflows to inf, where math.exp raises
        "bits_per_byte": totals["nats"] / math.log(2) / max(1, totals["bytes"]),
        "tokens": totals["tokens"],
        "documents": totals["documents"],
        **{name: totals[name] / totals["tokens"] for name in SOLVER_STATISTICS if name in totals},
    }
