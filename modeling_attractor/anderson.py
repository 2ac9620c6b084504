"""Anderson acceleration: the next point is the mix of the last few that best cancels their residuals."""

from collections import deque

import torch
from torch import Tensor

from .prefixes import prefix_sum

_RIDGE = 1e-4
_WITHOUT_BATCHED_SOLVE = ("mps",)


def solve_small(system: Tensor, right: Tensor) -> Tensor:
    """For many small positive definite systems. A singular one gives values that are not finite, and no error."""
    if system.device.type not in _WITHOUT_BATCHED_SOLVE and not torch.compiler.is_exporting():
        return torch.linalg.solve_ex(system, right).result
    # MPS would solve them one at a time, and ONNX not at all. These need no pivoting.
    rows, numbers = torch.cat([system, right], dim=-1), torch.arange(system.shape[-1], device=system.device)[:, None]
    for index in range(system.shape[-1]):
        pivot_row = rows[..., index : index + 1, :] / rows[..., index : index + 1, index : index + 1]
        rows = torch.where(numbers == index, pivot_row, rows - rows[..., index : index + 1] * pivot_row)
    return rows[..., -1:]


class PrefixAnderson:
    """Mixes each token's last few iterates with the weights that best cancel the residuals up to its position."""

    def __init__(self, window: int, beta: float, starts: Tensor | None = None) -> None:
        self.beta, self.starts = beta, starts
        self.steps: deque[Tensor] = deque(maxlen=window)
        self.candidates: deque[Tensor] = deque(maxlen=window)
        self.gram: Tensor | None = None  # (batch, length, m, m), already summed over each prefix

    def next_point(self, point: Tensor, value: Tensor, step: Tensor) -> Tensor:
        self.steps.append(step)
        self.candidates.append(value if self.beta == 1 else point.add(step, alpha=self.beta))
        if self.steps.maxlen == 1:  # damped iteration
            return self.candidates[0]
        gram = self._extend_gram()
        if len(self.steps) == 1:
            return self.candidates[0]
        weights = self._weights(gram).split(1, dim=-1)
        mix = weights[0] * self.candidates[0]
        for index in range(1, len(weights)):
            mix.addcmul_(weights[index], self.candidates[index])
        return mix

    def _extend_gram(self) -> Tensor:
        """Only the newest row and column change from one pass to the next."""
        # Not a matrix product, which autocast would round to half precision.
        row = prefix_sum(torch.stack([(step * self.steps[-1]).sum(-1) for step in self.steps], dim=-1), self.starts)
        gram = row.new_empty(*row.shape, row.shape[-1])
        if self.gram is not None and (kept := row.shape[-1] - 1):
            gram[..., :-1, :-1] = self.gram[..., -kept:, -kept:]
        gram[..., -1, :] = row
        gram[..., :, -1] = row
        self.gram = gram
        return gram

    @staticmethod
    def _weights(gram: Tensor) -> Tensor:
        """Weights that sum to 1. Where the system is singular or not finite, they pick the plain step."""
        identity = torch.eye(gram.shape[-1], dtype=gram.dtype, device=gram.device)
        newest = gram[..., -1:, -1:]
        solvable = newest > torch.finfo(gram.dtype).tiny ** 0.5
        system = torch.where(solvable, gram / torch.where(solvable, newest, 1.0), 0.0) + _RIDGE * identity
        weights = solve_small(system, torch.ones_like(gram[..., :1])).squeeze(-1)
        weights = weights / weights.sum(-1, keepdim=True)
        return torch.where(solvable.squeeze(-1) & weights.isfinite().all(-1, keepdim=True), weights, identity[-1])


class TokenAnderson:
    """The same for one token in each row, in a third of the operators. It writes in place, and so has no gradient."""

    def __init__(self, window: int, beta: float, like: Tensor) -> None:
        self.window, self.beta, self.count = window, beta, 0
        if window > 1:
            self.history = like.new_empty(window, 2, *like.shape)
            self.gram, self.ones = like.new_empty(len(like), window, window), like.new_ones(len(like), window, 1)
            self.ridge = torch.eye(window, dtype=like.dtype, device=like.device) * _RIDGE

    def next_point(self, point: Tensor, value: Tensor, step: Tensor) -> Tensor:
        candidate = value if self.beta == 1 else point.add(step, alpha=self.beta)
        if self.window == 1:
            return candidate
        newest, used = self.count % self.window, min(self.count + 1, self.window)
        self.count += 1
        torch.stack([step, candidate], out=self.history[newest])
        steps, candidates = self.history[:used, :, :, 0].permute(1, 2, 0, 3).unbind()  # (batch, used, width)
        row = (steps * step).sum(-1)
        self.gram[:, newest, :used] = row
        if used == 1:
            return candidate
        self.gram[:, :used, newest] = row
        system = self.ridge[:used, :used].addcdiv(self.gram[:, :used, :used], row[:, newest, None, None])
        weights = solve_small(system, self.ones[:, :used])
        mix = (weights / weights.sum(1, keepdim=True) * candidates).sum(1, keepdim=True)
        return torch.where(mix.isnan(), candidate, mix)
