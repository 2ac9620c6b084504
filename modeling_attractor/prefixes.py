"""Sums and tests over a token and the earlier tokens of its document.

`starts` (batch, length) holds, for each token, the index of its document's first. None means one document in a row.
"""

import torch
from torch import Tensor


def prefix_sum(values: Tensor, starts: Tensor | None) -> Tensor:
    """`values` is (batch, length, count)."""
    if starts is None:
        return values.cumsum(dim=1)
    # By doubling. Subtracting the sum at a document's start would let in the rounding, or the NaN, of the one before.
    length = values.shape[1]
    earlier = (torch.arange(length, device=values.device) - starts)[..., None]
    for level in range((length - 1).bit_length()):
        values = values + torch.where(earlier >= 2**level, values.roll(2**level, dims=1), 0)
    return values


def prefix_any(flags: Tensor, starts: Tensor | None) -> Tensor:
    """`flags` is (batch, length)."""
    if starts is None:
        return flags.cumsum(dim=1) > 0
    latest = torch.where(flags, torch.arange(flags.shape[1], device=flags.device), -1).cummax(dim=1).values
    return latest >= starts
