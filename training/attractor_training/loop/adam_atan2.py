"""Adam-atan2 (Everett et al., 2024) as TRM and HRM run it. Their package is a CUDA extension."""

from collections.abc import Iterable
from typing import Any

import torch

from .sharding import own_part


class AdamAtan2(torch.optim.Optimizer):
    """AdamW with `atan2(m, √v)` for `m / (√v + ε)`. The first moment's correction stands outside the arctangent."""

    def __init__(self, params: Iterable[Any], betas: tuple[float, float], lr: float = 0.0) -> None:
        super().__init__(params, {"lr": lr, "betas": betas, "weight_decay": 0.0})

    @torch.no_grad()
    def step(self) -> None:  # type: ignore[override]
        for group in self.param_groups:
            rate, (first, second) = group["lr"], group["betas"]
            for weight in (weight for weight in group["params"] if weight.grad is not None):
                if not (state := self.state[weight]):
                    moments = {name: torch.zeros_like(weight) for name in ("exp_avg", "exp_avg_sq")}
                    state.update(moments, step=torch.zeros(()))
                count, grad = int(state["step"].add_(1)), own_part(weight.grad)
                mean = own_part(state["exp_avg"]).lerp_(grad, 1 - first)
                square = own_part(state["exp_avg_sq"]).lerp_(grad.square(), 1 - second)
                angle = mean.atan2((square / (1 - second**count)).sqrt_())
                own_part(weight).mul_(1 - rate * group["weight_decay"]).sub_(angle, alpha=rate / (1 - first**count))
