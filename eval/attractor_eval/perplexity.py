"""Measures loss, perplexity and bits per byte over whole documents, for any causal language model.

The documents are read in chunks. Each document of a chunk is tokenized and cut into windows that fit the model's
context, so that every token is predicted exactly once. The windows are then sorted by length and scored in batches.

A token is *scored* if its loss counts in the result.
"""

import math
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence, Sized
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn import functional as F
from torch.nn.utils.rnn import pad_sequence
from transformers import PreTrainedModel, PreTrainedTokenizerFast

from attractor_data.text.document_types import Conversation, LabelledTokens
from attractor_data.tokenization.encoder import DocumentEncoder, Encoded
from modeling_attractor.losses import IGNORE_INDEX

from .batching import batches_of_like_length
from .convergence import SOLVER_STATISTICS, solver_totals
from .model_properties import check_solver_arguments, context_length, evaluating, has_solver
from .processes import process_share, summed_over_processes
from .progress import progress_bar

# A chunk ends at the first of these limits. A larger chunk would need less padding, and hold more text in memory.
_CHUNK_DOCUMENTS = 256
_CHUNK_CHARACTERS = 2**22
# Marks padding in a batch of token ids, until the attention mask has been made from it.
_PADDING = -1


class _Window(NamedTuple):
    """Holds a part of a document that fits the model's context.

    Args:
        input_ids: The tokens that the model reads.
        targets: The token that follows each of them, or `IGNORE_INDEX` where that token is not scored.
    """

    input_ids: list[int]
    targets: list[int]

    @property
    def num_scored(self) -> int:
        """Returns the number of targets that are scored."""
        return len(self.targets) - self.targets.count(IGNORE_INDEX)


@torch.no_grad()
def perplexity(
    model: PreTrainedModel,
    tokenizer: PreTrainedTokenizerFast,
    documents: Iterable[str],
    batch_size: int = 8,
    progress: bool = False,
    train_on: str = "all",
    special_tokens: str | None = None,
    refuses_lost_parts: bool = True,
    **solver: Any,
) -> dict[str, float]:
    """Scores how well a model predicts documents.

    Each document is scored by itself. Its first token is predicted from BOS, or from EOS if the tokenizer adds no BOS,
    and that opening token is not scored. In a process group, every process passes the same documents and scores a share
    of them.

    Args:
        model: Any causal language model.
        tokenizer: Its tokenizer.
        documents: Texts, conversations or token ids, as `attractor_data.open_corpus` gives them. Of token ids that come
            with labels, only the labelled ones are scored.
        batch_size: The most windows, each at most one context long, in one call of the model.
        progress: Whether to show a progress bar.
        train_on: `"all"` scores every token of a conversation, and `"answers"` only the assistant's.
        special_tokens: With `"parse"`, a special token that is typed in a document is read as that token. Otherwise it
            is text, and with `"text"` a warning says so.
        refuses_lost_parts: Whether to raise if the chat template has no place for a turn, a tool or a tool call.
            Otherwise there is a warning, and the template's text and answers are taken as they are.
        **solver: Solver arguments of the model's `forward`, such as `solver_tol` and `solver_max_iter`.

    Returns:
        `loss` in nats for each token, `perplexity`, `bits_per_byte`, and the numbers of `tokens` and `documents`. An
        Attractor model also has the means over the scored tokens of `solver_iterations`, `solver_converged`,
        `solver_at_floor` and `solver_distance`. A token is "at floor" if rounding or quantization stopped its solve
        short of the tolerance. Its "distance" is that from the backbone's output to the fixed point, relative to the
        fixed point's norm.

    Raises:
        ValueError: If there is no token to score, or solver arguments are given for a model without a solver.
    """
    check_solver_arguments(model, solver)
    encoder = DocumentEncoder(tokenizer, train_on, special_tokens)
    encoder.refuses_lost_parts = refuses_lost_parts
    context = context_length(model)
    num_documents = len(documents) if isinstance(documents, Sized) else None
    bar = progress_bar(show=progress, total=num_documents, desc="perplexity", unit="doc", leave=False)
    totals: Any = Counter()  # its values are floats, which its type does not allow
    with evaluating(model), bar:
        for chunk in _chunks(documents):
            windows: list[_Window] = []
            for encoded, num_bytes in _encode(encoder, process_share(chunk)):
                windows.extend(_windows(encoded, context))
                totals.update(documents=1, bytes=num_bytes)

            documents_before = bar.n
            windows_done = 0
            for batch in batches_of_like_length(windows, lambda window: len(window.input_ids), batch_size):
                totals.update(_score(model, batch, solver), tokens=sum(window.num_scored for window in batch))
                # The bar counts documents, so it moves by the share of the chunk's windows that are done.
                windows_done += len(batch)
                documents_done = documents_before + len(chunk) * windows_done // len(windows)
                bar.update(documents_done - bar.n)
    return _means(summed_over_processes(totals))


def perplexity_from_loss(loss: float) -> float:
    """Converts a mean loss to a perplexity.

    Args:
        loss: The mean loss, in nats.

    Returns:
        Its exponential. That is infinite for a huge loss, where `math.exp` would raise an error.
    """
    return torch.tensor(loss, dtype=torch.float64).exp().item()


def _chunks(documents: Iterable[str]) -> Iterator[list[str]]:
    """Groups the documents into lists that are small enough to hold in memory."""
    chunk: list[str] = []
    num_characters = 0
    for document in documents:
        chunk.append(document)
        num_characters += len(document)
        if num_characters >= _CHUNK_CHARACTERS or len(chunk) == _CHUNK_DOCUMENTS:
            yield chunk
            chunk = []
            num_characters = 0
    if chunk:
        yield chunk


def _encode(encoder: DocumentEncoder, documents: Sequence[str]) -> Iterator[tuple[Encoded, int]]:
    """Yields each document's tokens, and the number of bytes in the text of those that are scored.

    The bytes are the denominator of `bits_per_byte`. The documents may come out in another order than they went in.
    """
    partly_scored_types = LabelledTokens | Conversation if encoder.train_on == "answers" else LabelledTokens
    fully_scored = []
    for document in documents:
        if isinstance(document, partly_scored_types):
            encoded = encoder.example(document)
            yield encoded, encoder.scored_bytes(encoded)
        else:
            fully_scored.append(document)
    # These are tokenized in one call, which is quicker.
    for document, document_ids in zip(fully_scored, encoder.encode(fully_scored), strict=True):
        # `boundary` is the BOS or EOS from which the first token is predicted. `_windows` never makes it a target.
        ids = encoder.boundary + document_ids
        yield Encoded(ids, [True] * len(ids)), encoder.text_bytes(document)


def _windows(encoded: Encoded, context: int) -> Iterator[_Window]:
    """Cuts a document into windows that together predict each of its scored tokens once."""
    ids, is_scored = encoded
    for first_target in range(1, len(ids), context):
        end = min(first_target + context, len(ids))
        if not any(is_scored[first_target:end]):
            continue
        # The last window reaches back to fill the context, as lm-eval's does. Its earlier tokens are not scored again.
        start = max(0, end - context - 1)
        targets = [
            ids[position] if position >= first_target and is_scored[position] else IGNORE_INDEX
            for position in range(start + 1, end)
        ]
        yield _Window(ids[start : end - 1], targets)


def _pad(rows: list[list[int]], padding: int, device: torch.device) -> Tensor:
    """Pads rows on the right, and returns them as one tensor."""
    return pad_sequence([torch.tensor(row) for row in rows], batch_first=True, padding_value=padding).to(device)


def _score(model: PreTrainedModel, windows: list[_Window], solver: dict[str, Any]) -> dict[str, float]:
    """Returns the summed loss of one batch as `nats`, and the sums of the solver's statistics if there is a solver."""
    input_ids = _pad([window.input_ids for window in windows], _PADDING, model.device)
    targets = _pad([window.targets for window in windows], IGNORE_INDEX, model.device)
    inputs = {"input_ids": input_ids.clamp_min(0), "attention_mask": input_ids != _PADDING, "use_cache": False}

    # "attractor_baseline" is the type of this package's models without a solver, such as its plain Transformer.
    is_our_model = has_solver(model) or model.config.model_type == "attractor_baseline"
    if not is_our_model:
        # The loss is taken row by row, so that only one row's logits are in float32 at a time.
        rows = zip(model(**inputs).logits, targets, strict=True)
        losses = [F.cross_entropy(logits.float(), row_targets, reduction="sum") for logits, row_targets in rows]
        return {"nats": sum(loss.item() for loss in losses)}

    # Our models can take the loss without holding all logits. Dividing by 1 item makes that loss a sum.
    output = model(**inputs, shift_labels=targets, skip_logits=True, num_items_in_batch=1, **solver)
    totals = {"nats": output.loss.item()}
    if has_solver(model):
        statistics = solver_totals(output, targets != IGNORE_INDEX).tolist()
        totals.update(zip(SOLVER_STATISTICS, statistics, strict=True))
    return totals


def _means(totals: dict[str, float]) -> dict[str, float]:
    """Turns the totals over all documents into the result of `perplexity`."""
    num_tokens = totals.get("tokens")
    if not num_tokens:
        raise ValueError("There is no text to score. Give at least one document that is not empty.")
    loss = totals["nats"] / num_tokens
    return {
        "loss": loss,
        "perplexity": perplexity_from_loss(loss),
        "bits_per_byte": totals["nats"] / math.log(2) / max(1, totals["bytes"]),
        "tokens": num_tokens,
        "documents": totals["documents"],
        **{name: totals[name] / num_tokens for name in SOLVER_STATISTICS if name in totals},
    }
