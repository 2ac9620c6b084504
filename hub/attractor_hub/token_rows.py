"""Trains the rows of a few tokens in a backbone's embeddings and output layer, while all other rows stay frozen.

The *backbone* is the pretrained language model that is being fine-tuned. A token's *row* is its vector in either
matrix.

A base model often has special tokens that its training never used, and their rows are then nearly equal. LoRA changes
only the layers in between, so it cannot make the model prefer one of those tokens, such as the one that ends a turn.

What is trained is an *update*, a vector that is added to a row. It is applied as a torch parametrization.
So `weight` itself has the new rows, which matters to a loss that reads the output layer's weight without calling the
layer. An embedding also keeps whatever else its own `forward` does.
"""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.utils import parametrize
from transformers import PreTrainedModel

# The name of the trained parameter ends with this.
ROW_UPDATES = ".row_updates"
# A row is untrained if it is this close to another row, as a share of the median distance of rows from their mean. For
# `<|im_end|>` that share is 0.02 in SmolLM2-135M and 0.2 in its Instruct model. For a word it is 0.6 or more.
_UNTRAINED_DISTANCE = 0.1
# Distances are computed for this many rows at a time, so that no float32 copy of the whole matrix is made.
_ROWS_PER_CHUNK = 4096


class _RowUpdates(nn.Module):
    """Adds a trained update, which starts at zero, to some rows of a weight."""

    def __init__(self, token_ids: Sequence[int], weight: Tensor) -> None:
        super().__init__()
        self.token_ids = nn.Buffer(torch.tensor(token_ids, device=weight.device), persistent=False)
        self.row_updates = nn.Parameter(weight.new_zeros(len(token_ids), weight.shape[1], dtype=torch.float32))

    def forward(self, weight: Tensor) -> Tensor:
        """Returns a copy of `weight` with the updated rows."""
        rows = weight[self.token_ids] + self.row_updates
        return weight.index_put((self.token_ids,), rows.to(weight.dtype))


@torch.no_grad()
def untrained_tokens(model: PreTrainedModel, token_ids: Sequence[int]) -> list[int]:
    """Finds the tokens that a model's output layer cannot single out.

    Such a token's row is nearly that of another token, or nearly the mean of all rows, which is how new rows are made.

    Args:
        model: A causal language model.
        token_ids: The tokens to examine.

    Returns:
        Those of them that are untrained.
    """
    weight = model.get_output_embeddings().weight
    mean_row = weight.mean(dim=0)
    distances_from_mean = _distances(weight, mean_row)
    limit = _UNTRAINED_DISTANCE * distances_from_mean.median()

    untrained = []
    for token in token_ids:
        distances = _distances(weight, weight[token])
        distances[token] = distances_from_mean[token]  # The mean stands in for the token's own row.
        if distances.min() < limit:
            untrained.append(token)
    return untrained


def add_token_rows(model: PreTrainedModel, token_ids: Sequence[int]) -> None:
    """Gives the rows of some tokens a trainable update, in place. Tied embeddings share one with the output layer.

    Args:
        model: A causal language model. Its logits do not change.
        token_ids: The tokens. If there are none, nothing is added.
    """
    if not token_ids:
        return
    embeddings, head = _layers_with_rows(model)
    embedding_updates = _RowUpdates(token_ids, embeddings.weight)
    head_updates = embedding_updates if head.weight is embeddings.weight else _RowUpdates(token_ids, head.weight)
    parametrize.register_parametrization(embeddings, "weight", embedding_updates)
    parametrize.register_parametrization(head, "weight", head_updates)


def tokens_with_trained_rows(model: PreTrainedModel) -> list[int]:
    """Returns the tokens that `add_token_rows` was given, or an empty list.

    Args:
        model: A causal language model.
    """
    updates = _updates_of(model.get_output_embeddings())
    return [] if updates is None else updates.token_ids.tolist()


@torch.no_grad()
def merge_token_rows(model: PreTrainedModel) -> None:
    """Writes any trained rows into the model's own weights and removes their updates, in place.

    Args:
        model: A causal language model.
    """
    if not tokens_with_trained_rows(model):
        return
    layers = _layers_with_rows(model)
    # Both are computed first, because tied layers have one weight, which must not get its update twice.
    merged_weights = [layer.weight for layer in layers]
    for layer, merged_weight in zip(layers, merged_weights, strict=True):
        parametrize.remove_parametrizations(layer, "weight", leave_parametrized=False)
        layer.weight.data = merged_weight


def _layers_with_rows(model: PreTrainedModel) -> tuple[Any, Any]:
    """Returns the two layers that have a row for each token: the embeddings and the output layer."""
    return model.get_input_embeddings(), model.get_output_embeddings()


def _updates_of(layer: nn.Module) -> _RowUpdates | None:
    """Returns the updates that `add_token_rows` gave a layer, if any."""
    return next((module for module in layer.modules() if isinstance(module, _RowUpdates)), None)


def _distances(weight: Tensor, row: Tensor) -> Tensor:
    """Returns the Euclidean distance of each row of `weight` from `row`, in float32."""
    return torch.cat([(chunk.float() - row).norm(dim=1) for chunk in weight.split(_ROWS_PER_CHUNK)])
