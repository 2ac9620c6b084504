"""Where a solve looks next: plain iteration, Anderson's mixing, or Broyden's method.

States are (batch, length, width). Each rule fits a position to the positions up to it alone, and so is causal.
"""

from collections import deque

import torch
from torch import Tensor

from .common_extensions import Registry

_RIDGE = 1e-4
_WITHOUT_BATCHED_SOLVE = ("mps",)
_SMALL_STATE = 2**16
_BROYDEN_MEMORY = 32


def prefix_sum(values: Tensor, starts: Tensor | None) -> Tensor:
    """Of (batch, length, count), within documents. `starts` gives each token the index of its document's first."""
    length = values.shape[1]
    if starts is None:
        return values if length == 1 else values.cumsum(dim=1)
    # By doubling. Subtracting the sum at a document's start would let in the rounding, or the NaN, of the one before.
    earlier = (torch.arange(length, device=values.device) - starts)[..., None]
    for level in range((length - 1).bit_length()):
        values = values + torch.where(earlier >= 2**level, values.roll(2**level, dims=1), 0)
    return values


class Solver:
    """An update rule with a memory. One is made for each solve. This one is plain iteration."""

    # The weight of each element in `dot`. `fixed_point` sets it, so that the parts of a tuple state count alike.
    metric: Tensor | None = None

    def __init__(self, window: int = 5, beta: float = 1.0, starts: Tensor | None = None) -> None:
        self.window, self.beta, self._starts = window, beta, starts
        self.reset()

    def reset(self) -> None:
        """Sets up whatever the rule remembers."""

    def __call__(self, point: Tensor, image: Tensor, step: Tensor) -> Tensor:
        """The next y, from y, F(y) and F(y) - y. It must not write to them."""
        return image

    def dot(self, vectors: list[Tensor], other: Tensor) -> Tensor:
        """(batch, length, len(vectors)): inner products over each token and the earlier ones of its document."""
        if self.metric is not None:
            other = other * self.metric
        # Not a matrix product, which autocast would round to half precision.
        return prefix_sum(torch.stack([(vector * other).sum(-1) for vector in vectors], dim=-1), self._starts)


class Anderson(Solver):
    """Mixes the last `window` iterates with the weights that best cancel their residuals."""

    def reset(self) -> None:
        self._steps: deque[Tensor] = deque(maxlen=self.window)
        self._candidates: deque[Tensor] = deque(maxlen=self.window)

    def __call__(self, point: Tensor, image: Tensor, step: Tensor) -> Tensor:
        self._steps.append(step)
        self._candidates.append(image if self.beta == 1 else point.add(step, alpha=self.beta))
        if self.window == 1:  # damped iteration
            return self._candidates[0]
        # For a decoded token, all products at once cost less than the launches that it would take to keep the old.
        is_small = step.shape[1] == 1 and step.numel() <= _SMALL_STATE
        if not (kept := len(self._steps) - 1):
            self._gram = step if is_small else self.dot([step], step)[..., None]
            self._identity = torch.eye(self.window, dtype=step.dtype, device=step.device)
            self._ridge, self._ones = _RIDGE * self._identity, step.new_ones(*step.shape[:2], self.window, 1)
            return self._candidates[0]
        if is_small:
            steps = torch.stack(list(self._steps), dim=2)
            weighted = steps if self.metric is None else steps * self.metric.unsqueeze(2)
            self._gram = (weighted.unsqueeze(3) * steps.unsqueeze(2)).sum(-1)
        else:
            row = self.dot(list(self._steps), step)
            older = torch.cat([self._gram[..., -kept:, -kept:], row[..., :-1, None]], dim=-1)
            self._gram = torch.cat([older, row[..., None, :]], dim=-2)
        first, *others = self._weights().unsqueeze(-1).unbind(-2)
        mix = first * self._candidates[0]
        for index, weight in enumerate(others, 1):
            mix.addcmul_(weight, self._candidates[index])
        return mix

    def _weights(self) -> Tensor:
        """They sum to 1. Where the system is singular or not finite, they pick the plain step."""
        gram, size = self._gram, len(self._steps)

        def solved(gram: Tensor) -> Tensor:
            ridge = self._ridge[:size, :size]
            system = ridge + gram if isinstance(self, AbsoluteAnderson) else ridge.addcdiv(gram, gram[..., -1:, -1:])
            weights = _solve_small(system, self._ones.narrow(2, 0, size)).squeeze(-1)
            return weights / weights.sum(-1, keepdim=True)

        weights = solved(gram.detach() if gram.requires_grad else gram)
        failed = weights.sum(-1, keepdim=True).isnan()
        if gram.requires_grad:  # a failure would come back as NaN, even from the branch that is not taken
            failed = failed | (gram[..., -1, -1:] < torch.finfo(gram.dtype).tiny ** 0.5)
            weights = solved(torch.where(failed[..., None], self._identity[:size, :size], gram))
        return torch.where(failed, self._identity[size - 1, :size], weights)


class AbsoluteAnderson(Anderson):
    """The rule of the authors' puzzle code: a plain first step, and a ridge that does not shrink with the residual."""

    def __call__(self, point: Tensor, image: Tensor, step: Tensor) -> Tensor:
        is_first, mix = not self._steps, super().__call__(point, image, step)
        return image if is_first else mix


def _solve_small(system: Tensor, right: Tensor) -> Tensor:
    """For many small positive definite systems. A singular one gives values that are not finite, and no error."""
    if system.device.type not in _WITHOUT_BATCHED_SOLVE and not torch.compiler.is_exporting():
        return torch.linalg.solve_ex(system, right).result
    # MPS would solve them one at a time, and ONNX not at all. These need no pivoting.
    rows, numbers = torch.cat([system, right], dim=-1), torch.arange(system.shape[-1], device=system.device)[:, None]
    for index in range(system.shape[-1]):
        pivot_row = rows[..., index : index + 1, :] / rows[..., index : index + 1, index : index + 1]
        rows = torch.where(numbers == index, pivot_row, rows - rows[..., index : index + 1] * pivot_row)
    return rows[..., -1:]


class Broyden(Solver):
    """Broyden's good method. H ≈ (I - J)⁻¹ is kept as a product of factors I + u sᵀ: the usual sum of outer products
    needs Hᵀ, which would carry later tokens to earlier ones.
    """

    def reset(self) -> None:
        self._factors: list[tuple[Tensor, Tensor]] = []
        self._last: tuple[Tensor, Tensor] | None = None  # y, and the move that was proposed there

    def __call__(self, point: Tensor, image: Tensor, step: Tensor) -> Tensor:
        if len(self._factors) == _BROYDEN_MEMORY:
            self.reset()
        move = step
        for correction, moved in self._factors:
            move = move.addcmul(correction, self.dot([moved], move))
        if self._last is not None:
            # The new factor makes H map the fall in the residual to the move that caused it.
            moved, fall = point - self._last[0], self._last[1] - move
            size, slope, along = self.dot([moved, fall, move], moved).split(1, dim=-1)
            limits = torch.finfo(size.dtype)
            sound = (slope.abs() > limits.eps**0.5 * size) & (size > limits.tiny**0.5)
            correction = torch.where(sound, moved - fall, 0) / torch.where(sound, slope, 1)
            self._factors.append((correction, moved))
            move = move.addcmul(correction, along)
        self._last = point, move
        return point + move


_RULES = {"anderson": Anderson, "picard": Solver, "broyden": Broyden, "anderson_absolute": AbsoluteAnderson}
SOLVERS = Registry("solver", _RULES)
