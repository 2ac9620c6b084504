"""Muon as the paper's authors run it: Polar Express, a NorMuon second moment and cautious weight decay.

`torch.optim.Muon` has none of the three, and always iterates in bfloat16, which many CPUs only emulate.
"""

from collections import defaultdict
from collections.abc import Iterable, Iterator
from typing import Any

import torch
from torch import Tensor, distributed

from .hardware import has_fast_bfloat16
from .sharding import own_part, split_like, whole

# Five steps of Polar Express (Amsel et al., 2025): x ← a x + b x³ + c x⁵ on the singular values.
_POLAR_EXPRESS = (
    (8.156554524902461, -22.48329292557795, 15.878769915207462),
    (4.042929935166739, -2.808917465908714, 0.5000178451051316),
    (3.8916678022926607, -2.772484153217685, 0.5060648178503393),
    (3.285753657755655, -2.3681294933425376, 0.46449024233003106),
    (2.3465413258596377, -1.7097828382687081, 0.42323551169305323),
)
_SECOND_MOMENT_DECAY = 0.95


def orthogonalize(matrices: Tensor) -> Tensor:
    """(count, rows, columns), with every singular value moved close to 1."""
    tall = matrices.shape[1] > matrices.shape[2]
    x = matrices / (1.02 * matrices.norm(dim=(1, 2), keepdim=True) + 1e-6)
    x = (x.mT if tall else x).to(torch.bfloat16 if has_fast_bfloat16(x.device) else x.dtype)
    for a, b, c in _POLAR_EXPRESS:
        gram = x @ x.mT
        x = torch.baddbmm(x, torch.baddbmm(gram, gram, gram, beta=b, alpha=c), x, beta=a)
    return (x.mT if tall else x).to(matrices.dtype)


def _orthogonalized_in_turns(matrices: Iterable[Tensor], first_owner: int) -> Iterator[Tensor]:
    """The processes own the matrices in turn. Each orthogonalizes its own, and all get every result."""
    rank, processes = distributed.get_rank(), distributed.get_world_size()
    own, count = [], 0
    for count, matrix in enumerate(matrices, 1):
        if (first_owner + count - 1) % processes == rank:
            own.append(matrix)
    results = iter(orthogonalize(torch.stack(own)) if own else ())
    for index in range(count):
        owner = (first_owner + index) % processes
        result = next(results).contiguous() if owner == rank else matrix.new_empty(matrix.shape)
        distributed.broadcast(result, src=owner)
        yield result


class Muon(torch.optim.Optimizer):
    """For matrices only, sharded or not. Those of one shape are orthogonalized together.

    With `across_processes`, all processes must step together, and each orthogonalizes only its share of the matrices.
    """

    def __init__(
        self,
        params: Iterable[Any],
        lr: float,
        momentum: float = 0.95,
        weight_decay: float = 0.0,
        across_processes: bool = False,
    ) -> None:
        super().__init__(params, {"lr": lr, "momentum": momentum, "weight_decay": weight_decay})
        self._across_processes = across_processes

    @torch.no_grad()
    def step(self, closure: None = None) -> None:  # type: ignore[override]
        first_owner = 0
        for group in self.param_groups:
            by_shape = defaultdict(list)
            for weight in group["params"]:
                if weight.grad is not None:
                    by_shape[weight.shape].append(weight)
            for (rows, columns), weights in by_shape.items():
                matrices = (whole(self._nesterov(weight, group["momentum"])) for weight in weights)
                if self._across_processes:
                    updates: Iterable[Tensor] = _orthogonalized_in_turns(matrices, first_owner)
                    first_owner += len(weights)
                else:
                    updates = orthogonalize(torch.stack(list(matrices)))
                rate = group["lr"] * max(1, rows / columns) ** 0.5
                for weight, update in zip(weights, updates, strict=True):
                    own, change = own_part(weight), own_part(split_like(self._level_neurons(weight, update), weight))
                    # Cautious: decay only where the update shrinks the weight anyway.
                    own.sub_(change.addcmul_(own, change * own >= 0, value=group["weight_decay"]), alpha=rate)

    def _nesterov(self, weight: Tensor, momentum: float) -> Tensor:
        assert weight.grad is not None
        state = self.state[weight]
        if "momentum" not in state:
            state["momentum"] = torch.zeros_like(weight)
        return weight.grad.lerp(state["momentum"].lerp_(weight.grad, 1 - momentum), momentum)

    def _level_neurons(self, weight: Tensor, update: Tensor) -> Tensor:
        """Divides each slice along the longer side by its running RMS, and keeps the update's overall norm."""
        power = update.square().mean(dim=1 if update.shape[0] >= update.shape[1] else 0, keepdim=True)
        state = self.state[weight]
        if "second_moment" not in state:
            state["second_moment"] = torch.zeros_like(power)
        scale = state["second_moment"].lerp_(power, 1 - _SECOND_MOMENT_DECAY).clamp_min(1e-10).rsqrt()
        return update * (scale * (power.sum() / (power * scale.square()).sum().clamp_min(1e-20)).sqrt())
