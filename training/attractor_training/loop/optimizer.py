"""Which weights Muon and AdamW each take, and how their settings move over a run."""

from collections import defaultdict
from typing import Any

import torch
from torch import Tensor, nn

from ..recipes.schema import Recipe
from .adam_atan2 import AdamAtan2
from .description import ModelDescription, matrices_of
from .muon import Muon
from .sharding import split_like

_MOMENTUM_START, _MOMENTUM_RAMP_STEPS = 0.85, 300
_SHAPED_AS_WEIGHTS = ("exp_avg", "exp_avg_sq", "momentum")


def trapezoid(step: int, steps: int, warmup_steps: int, cooldown_ratio: float) -> float:
    """The share of the peak learning rate in the update that follows `step` finished ones."""
    warming = (step + 1) / warmup_steps if warmup_steps else 1.0
    cooling = (steps - step) / (cooldown_ratio * steps) if cooldown_ratio else 1.0
    return min(1.0, warming, cooling)


def parameter_groups(model: nn.Module, parts: ModelDescription, recipe: Recipe) -> dict[str, list[dict[str, Any]]]:
    """For "muon", the blocks' matrices; for "adamw", the rest. The attractor has its own rate, decay and choice."""
    matrices = {weight for block in parts.blocks for weight in matrices_of(block)}
    attractor = set() if parts.attractor is None else set(parts.attractor.parameters())
    members = defaultdict(list)
    for weight in (weight for weight in model.parameters() if weight.requires_grad):
        in_attractor, is_matrix = weight in attractor, weight in matrices
        muon = is_matrix and (not in_attractor or recipe.attractor_optimizer == "muon")
        rate = recipe.muon_learning_rate if muon else recipe.learning_rate
        rate *= recipe.attractor_lr_scale if in_attractor else 1
        decay = recipe.weight_decay if weight.ndim > 1 else 0.0
        if is_matrix:
            decay = recipe.attractor_weight_decay if in_attractor else parts.matrix_decay
        if parts.pretrained_rate is not None and not in_attractor:
            muon, rate = False, parts.pretrained_rate
        kind = "muon" if muon else "adamw"
        if parts.by_sign and weight in set(parts.by_sign[0].parameters()):
            kind, rate = "sign", parts.by_sign[1]
        members[kind, rate, decay].append(weight)
    groups = defaultdict(list)
    for (kind, rate, decay), weights in members.items():
        groups[kind].append({"params": weights, "peak_lr": rate, "weight_decay": decay, "first_decay": decay})
    return groups


class Optimizers:
    """Muon and AdamW as one. Their settings are a function of the step, so there is no scheduler to save."""

    def __init__(
        self, model: nn.Module, parts: ModelDescription, recipe: Recipe, across_processes: bool = False
    ) -> None:
        self._recipe = recipe
        self.steps = recipe.steps  # the loop revises it where a run is measured in FLOPs
        groups = parameter_groups(model, parts, recipe)
        betas = (recipe.adam_beta1, recipe.adam_beta2)
        self._parts: dict[str, torch.optim.Optimizer] = {
            "adamw": AdamAtan2(groups["adamw"], betas)
            if recipe.adam_atan2
            else torch.optim.AdamW(groups["adamw"], betas=betas, eps=recipe.adam_epsilon, fused=True)
        }
        if groups["sign"]:  # without a memory, Adam's step is the sign
            self._parts["sign"] = torch.optim.AdamW(groups["sign"], betas=(0.0, 0.0), eps=1e-30, fused=True)
        if groups["muon"]:
            self._parts["muon"] = Muon(groups["muon"], lr=recipe.muon_learning_rate, across_processes=across_processes)

    def rate_share(self, finished_steps: int) -> float:
        return trapezoid(finished_steps, self.steps, self._recipe.warmup_steps, self._recipe.cooldown_ratio)

    def step(self, finished_steps: int) -> None:
        ramp = min(1.0, finished_steps / _MOMENTUM_RAMP_STEPS)
        target = self._recipe.muon_momentum
        for kind, optimizer in self._parts.items():
            for group in optimizer.param_groups:
                group["lr"] = group["peak_lr"] * self.rate_share(finished_steps)
                if kind == "muon":
                    group["momentum"] = (1 - ramp) * min(_MOMENTUM_START, target) + ramp * target
                    group["weight_decay"] = group["first_decay"] * (1 - finished_steps / self.steps)
            optimizer.step()

    def state_dict(self) -> dict[str, Any]:
        return {kind: optimizer.state_dict() for kind, optimizer in self._parts.items()}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        """Whole tensors are sharded as their weights are."""
        for kind, optimizer in self._parts.items():
            placed = {
                index: {name: self.placed(f"{kind}.{index}.{name}", tensor) for name, tensor in tensors.items()}
                for index, tensors in state[kind]["state"].items()
            }
            optimizer.load_state_dict(state[kind] | {"state": placed})

    def placed(self, key: str, tensor: Tensor) -> Tensor:
        """`key` is as in `take_tensors`."""
        kind, index, name = key.split(".")
        weights = [weight for group in self._parts[kind].param_groups for weight in group["params"]]
        return split_like(tensor, weights[int(index)]) if name in _SHAPED_AS_WEIGHTS else tensor


def take_tensors(state: dict[str, Any]) -> dict[str, Tensor]:
    """Takes them out of `Optimizers.state_dict()`, each under a flat key."""
    return {
        f"{kind}.{index}.{name}": tensor
        for kind, part in state.items()
        for index, tensors in part.pop("state").items()
        for name, tensor in tensors.items()
    }


def put_tensors(state: dict[str, Any], tensors: dict[str, Tensor]) -> None:
    for part in state.values():
        part["state"] = defaultdict(dict)
    for key, tensor in tensors.items():
        kind, index, name = key.split(".")
        state[kind]["state"][int(index)][name] = tensor
