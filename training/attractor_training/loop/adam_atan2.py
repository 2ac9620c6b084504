"""The Adam-atan2 optimizer (Everett et al., 2024), as the puzzle models TRM and HRM run it.

The package that those models use is a CUDA extension. This one runs on any device, with sharded weights or without.
"""

from collections.abc import Iterable
from typing import Any

import torch
from torch import Tensor

from .sharding import local_part


class AdamAtan2(torch.optim.Optimizer):
    """AdamW with `atan2(m, √v)` in place of `m / (√v + ε)`, so that it needs no epsilon.

    The bias correction of the first moment `m` stands outside the arctangent.

    Args:
        params: The weights, or groups of them. A group may set its own `lr` and `weight_decay`.
        betas: The decay rates of the first and the second moment.
        lr: The learning rate.
    """

    def __init__(self, params: Iterable[Any], betas: tuple[float, float], lr: float = 0.0) -> None:
        super().__init__(params, {"lr": lr, "betas": betas, "weight_decay": 0.0})

    @torch.no_grad()
    def step(self) -> None:  # type: ignore[override]
        """Updates every weight that has a gradient."""
        for group in self.param_groups:
            for weight in group["params"]:
                if weight.grad is not None:
                    self._update(weight, weight.grad, group)

    def _update(self, weight: Tensor, gradient: Tensor, group: dict[str, Any]) -> None:
        """Updates this process's part of one weight, and of its moments.

        If the weight is sharded, `local_part` gives this process's shard of it. Otherwise it gives the whole tensor.
        """
        state = self.state[weight]
        if not state:
            state["exp_avg"] = torch.zeros_like(weight)
            state["exp_avg_sq"] = torch.zeros_like(weight)
            state["step"] = torch.zeros(())
        step = int(state["step"].add_(1))
        beta1, beta2 = group["betas"]
        learning_rate = group["lr"]

        gradient = local_part(gradient)
        first_moment = local_part(state["exp_avg"]).lerp_(gradient, 1 - beta1)
        second_moment = local_part(state["exp_avg_sq"]).lerp_(gradient.square(), 1 - beta2)
        root_mean_square = (second_moment / (1 - beta2**step)).sqrt_()
        update = first_moment.atan2(root_mean_square)

        local_weight = local_part(weight)
        local_weight.mul_(1 - learning_rate * group["weight_decay"])
        local_weight.sub_(update, alpha=learning_rate / (1 - beta1**step))
