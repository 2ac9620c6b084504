"""Decides which optimizer trains each weight, and how the optimizers' settings move over a run.

There are up to three optimizers, which checkpoints store under these names: "muon" for the blocks' matrices, "sign"
for a part that moves by the sign of its gradient, and "adamw" for everything else.

A block is one of the model's layers, as `ModelDescription.blocks` lists them. The attractor is the part of the model
that is iterated to a fixed point, and the backbone is the rest. Muon is an optimizer that orthogonalizes the update of
each matrix. In a sharded run (FSDP), each process holds only a part of every weight and of its optimizer state.
"""

from collections import defaultdict
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from ..recipes.schema import Recipe
from .adam_atan2 import AdamAtan2
from .description import ModelDescription, matrices_of
from .muon import Muon
from .sharding import shard_like

# Muon's momentum rises from this value to the recipe's, over this many steps.
_FIRST_MUON_MOMENTUM = 0.85
_MUON_MOMENTUM_RAMP_STEPS = 300
# These entries of an optimizer's state have the shape of their weight, and are sharded as it is.
_WEIGHT_SHAPED_STATE = ("exp_avg", "exp_avg_sq", "momentum")


class Optimizers:
    """Steps all the optimizers of a model as one.

    Their settings are a function of the step, so there is no scheduler to save.

    Args:
        model: The model, which has already been sharded if the run shards it.
        description: The parts of the model.
        recipe: The learning rates, the schedule and the other settings.
        across_processes: Whether several processes step together, and so can share Muon's work.

    Attributes:
        total_steps: The length of the run, to which the schedule is fitted. The loop revises it at every step if the
            run's budget is in FLOPs.
    """

    def __init__(
        self, model: nn.Module, description: ModelDescription, recipe: Recipe, across_processes: bool = False
    ) -> None:
        self._recipe = recipe
        self.total_steps = recipe.steps
        groups = parameter_groups(model, description, recipe)
        betas = (recipe.adam_beta1, recipe.adam_beta2)

        self._by_name: dict[str, torch.optim.Optimizer] = {}
        if recipe.adam_atan2:
            self._by_name["adamw"] = AdamAtan2(groups["adamw"], betas)
        else:
            self._by_name["adamw"] = torch.optim.AdamW(
                groups["adamw"], betas=betas, eps=recipe.adam_epsilon, fused=True
            )
        if groups["sign"]:
            # With both betas at 0, Adam's update is the sign of the gradient.
            self._by_name["sign"] = torch.optim.AdamW(groups["sign"], betas=(0.0, 0.0), eps=1e-30, fused=True)
        if groups["muon"]:
            self._by_name["muon"] = Muon(groups["muon"], recipe.muon_learning_rate, across_processes=across_processes)

    def learning_rate_factor(self, finished_steps: int) -> float:
        """Returns the share of the peak learning rate for the update that follows `finished_steps` steps."""
        return trapezoid(finished_steps, self.total_steps, self._recipe.warmup_steps, self._recipe.cooldown_ratio)

    def step(self, finished_steps: int) -> None:
        """Updates the weights from their gradients.

        Args:
            finished_steps: The number of steps before this one. It sets every learning rate, and Muon's momentum and
                weight decay. That decay falls linearly to 0 over the run.
        """
        for name, optimizer in self._by_name.items():
            for group in optimizer.param_groups:
                group["lr"] = group["peak_lr"] * self.learning_rate_factor(finished_steps)
                if name == "muon":
                    group["momentum"] = self._muon_momentum(finished_steps)
                    group["weight_decay"] = group["first_decay"] * (1 - finished_steps / self.total_steps)
            optimizer.step()

    def _muon_momentum(self, finished_steps: int) -> float:
        """Returns Muon's momentum on its ramp, which never goes above the recipe's."""
        final = self._recipe.muon_momentum
        first = min(_FIRST_MUON_MOMENTUM, final)
        ramp = min(1.0, finished_steps / _MUON_MOMENTUM_RAMP_STEPS)
        return (1 - ramp) * first + ramp * final

    def state_dict(self) -> dict[str, Any]:
        """Returns each optimizer's `state_dict`, by the optimizer's name."""
        return {name: optimizer.state_dict() for name, optimizer in self._by_name.items()}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        """Loads a `state` that `state_dict` returned. Full tensors in it are sharded as their weights are."""
        for name, optimizer in self._by_name.items():
            state_by_weight = {}
            for index, tensors in state[name]["state"].items():
                state_by_weight[index] = {
                    entry: self.shard_like_weight(_flat_key(name, index, entry), tensor)
                    for entry, tensor in tensors.items()
                }
            optimizer.load_state_dict(state[name] | {"state": state_by_weight})

    def shard_like_weight(self, key: str, tensor: Tensor) -> Tensor:
        """Gives one tensor of the optimizers' state the layout that this run needs.

        Args:
            key: The tensor's key, as `take_tensors` names it.
            tensor: The full tensor.

        Returns:
            The tensor, sharded as its weight is if it has the weight's shape.
        """
        name, index, entry = key.split(".")
        if entry not in _WEIGHT_SHAPED_STATE:
            return tensor
        weights = [weight for group in self._by_name[name].param_groups for weight in group["params"]]
        return shard_like(tensor, weights[int(index)])


def trapezoid(step: int, steps: int, warmup_steps: int, cooldown_ratio: float) -> float:
    """Computes the learning-rate schedule, which rises linearly, stays flat, and falls linearly.

    Args:
        step: The number of steps before this update.
        steps: The length of the run.
        warmup_steps: The number of steps over which the rate rises.
        cooldown_ratio: The last share of the run, over which the rate falls to 0.

    Returns:
        The share of the peak learning rate, between 0 and 1.
    """
    warming = (step + 1) / warmup_steps if warmup_steps else 1.0
    cooling = (steps - step) / (cooldown_ratio * steps) if cooldown_ratio else 1.0
    return min(1.0, warming, cooling)


class _WeightSettings(NamedTuple):
    """How one weight is trained. Weights with equal settings share a parameter group."""

    optimizer: str
    peak_learning_rate: float
    weight_decay: float


def parameter_groups(
    model: nn.Module, description: ModelDescription, recipe: Recipe
) -> dict[str, list[dict[str, Any]]]:
    """Sorts a model's trained weights into the parameter groups of each optimizer.

    Checkpoints identify a weight by its position in these groups, so their order must not change.

    Args:
        model: The model.
        description: The parts of the model.
        recipe: The learning rates and weight decays.

    Returns:
        The groups by the optimizer's name, with an empty list for any other name. Each group has its `params`, its
        `peak_lr`, its `weight_decay`, and as `first_decay` the decay at the start of the run.
    """
    matrices = {weight for block in description.blocks for weight in matrices_of(block)}
    attractor_weights = set() if description.attractor is None else set(description.attractor.parameters())
    sign_trained = description.sign_trained
    sign_weights = set() if sign_trained is None else set(sign_trained.module.parameters())

    weights_by_settings = defaultdict(list)
    for weight in model.parameters():
        if not weight.requires_grad:
            continue
        if weight in attractor_weights:
            settings = _attractor_settings(weight, weight in matrices, recipe)
        else:
            settings = _backbone_settings(weight, weight in matrices, description, recipe)
        if sign_trained is not None and weight in sign_weights:
            settings = _WeightSettings("sign", sign_trained.learning_rate, settings.weight_decay)
        weights_by_settings[settings].append(weight)

    groups = defaultdict(list)
    for (optimizer, rate, decay), weights in weights_by_settings.items():
        groups[optimizer].append({"params": weights, "peak_lr": rate, "weight_decay": decay, "first_decay": decay})
    return groups


def _attractor_settings(weight: Tensor, is_matrix: bool, recipe: Recipe) -> _WeightSettings:
    """Chooses how a weight of the attractor is trained.

    `is_matrix` says whether it is a matrix of one of the blocks, since Muon can train only those.
    """
    decay = recipe.attractor_weight_decay if is_matrix else _non_matrix_decay(weight, recipe)
    if is_matrix and recipe.attractor_optimizer == "muon":
        return _WeightSettings("muon", recipe.muon_learning_rate * recipe.attractor_lr_scale, decay)
    return _WeightSettings("adamw", recipe.learning_rate * recipe.attractor_lr_scale, decay)


def _backbone_settings(
    weight: Tensor, is_matrix: bool, description: ModelDescription, recipe: Recipe
) -> _WeightSettings:
    """Chooses how a weight outside the attractor is trained.

    `is_matrix` says whether it is a matrix of one of the blocks. Muon trains those, unless the backbone is pretrained,
    which its own `backbone_learning_rate` shows.
    """
    decay = description.matrix_decay if is_matrix else _non_matrix_decay(weight, recipe)
    if description.backbone_learning_rate is not None:
        return _WeightSettings("adamw", description.backbone_learning_rate, decay)
    if is_matrix:
        return _WeightSettings("muon", recipe.muon_learning_rate, decay)
    return _WeightSettings("adamw", recipe.learning_rate, decay)


def _non_matrix_decay(weight: Tensor, recipe: Recipe) -> float:
    """Returns the recipe's decay for embeddings and heads, and none for vectors such as norms and gates."""
    return recipe.weight_decay if weight.ndim > 1 else 0.0


def take_tensors(state: dict[str, Any]) -> dict[str, Tensor]:
    """Moves the tensors out of the optimizers' state, so that they can be saved as shards.

    Args:
        state: What `Optimizers.state_dict` returned. Only the settings of the groups are left in it.

    Returns:
        The tensors, under keys such as "adamw.3.exp_avg": the optimizer, the weight's position, and the entry.
    """
    flat_tensors = {}
    for name, optimizer_state in state.items():
        for index, tensors in optimizer_state.pop("state").items():
            for entry, tensor in tensors.items():
                flat_tensors[_flat_key(name, index, entry)] = tensor
    return flat_tensors


def put_tensors(state: dict[str, Any], tensors: dict[str, Tensor]) -> None:
    """Undoes `take_tensors`, by putting the `tensors` that it returned back into `state`."""
    for optimizer_state in state.values():
        optimizer_state["state"] = defaultdict(dict)
    for key, tensor in tensors.items():
        name, index, entry = key.split(".")
        state[name]["state"][int(index)][entry] = tensor


def _flat_key(optimizer_name: str, weight_index: int, entry: str) -> str:
    """Names one tensor of the optimizers' state."""
    return f"{optimizer_name}.{weight_index}.{entry}"
