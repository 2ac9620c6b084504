"""The Muon optimizer, as the paper's authors run it.

Muon takes the Nesterov momentum of a matrix's gradient, and orthogonalizes it before the update. The authors add
three things:

- They orthogonalize by Polar Express, which is a fixed series of polynomials of the matrix.
- They give each neuron's update a similar size, as NorMuon does.
- They decay weights cautiously, which means only where the update shrinks the weight anyway.

`torch.optim.Muon` has none of the three, and always iterates in bfloat16, which many CPUs only emulate.

To orthogonalize a matrix is to set all its singular values to about 1. A sharded matrix is split among the processes:
`full_tensor` gathers it, `shard_like` splits a result in the same way, and `local_part` is this process's share. All
three leave an unsharded tensor as it is.
"""

from collections import defaultdict
from collections.abc import Iterable, Iterator
from typing import Any

import torch
from torch import Tensor, distributed

from .hardware import has_fast_bfloat16
from .sharding import full_tensor, local_part, shard_like

# Each row is (a, b, c) of one step of Polar Express (Amsel et al., 2025), which maps a singular value x to
# a x + b x³ + c x⁵.
_POLAR_EXPRESS_COEFFICIENTS = (
    (8.156554524902461, -22.48329292557795, 15.878769915207462),
    (4.042929935166739, -2.808917465908714, 0.5000178451051316),
    (3.8916678022926607, -2.772484153217685, 0.5060648178503393),
    (3.285753657755655, -2.3681294933425376, 0.46449024233003106),
    (2.3465413258596377, -1.7097828382687081, 0.42323551169305323),
)
# The steps need singular values below 1. Dividing by a little more than the norm keeps them there despite rounding.
_NORM_MARGIN = 1.02
# This is the decay rate of the running mean square by which each neuron's update is scaled.
_SECOND_MOMENT_DECAY = 0.95


class Muon(torch.optim.Optimizer):
    """Trains matrices, whether or not they are sharded. Those of one shape are orthogonalized together.

    Args:
        params: The matrices, or groups of them.
        lr: The learning rate. A matrix with more rows than columns gets `sqrt(rows / columns)` times as much.
        momentum: The decay rate of the gradient's running mean.
        weight_decay: The weight decay, which applies only to entries that the update shrinks anyway.
        across_processes: Whether each process orthogonalizes only its share of the matrices. All processes must then
            step together.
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
        """Updates every matrix that has a gradient. `closure` belongs to torch's interface, and is not used."""
        matrices_dealt = 0  # This counts the matrices that have been assigned to a process in this step.
        for group in self.param_groups:
            for weights in _grouped_by_shape(group["params"]):
                # This is a generator, so that a process holds the full matrices of others only one at a time.
                directions = (full_tensor(self._nesterov_direction(weight, group["momentum"])) for weight in weights)
                updates: Iterable[Tensor]
                if self._across_processes:
                    updates = _orthogonalize_across_processes(directions, matrices_dealt)
                    matrices_dealt += len(weights)
                else:
                    updates = orthogonalize(torch.stack(list(directions)))
                for weight, update in zip(weights, updates, strict=True):
                    _apply_update(weight, self._normalize_neurons(weight, update), group["lr"], group["weight_decay"])

    def _nesterov_direction(self, weight: Tensor, momentum: float) -> Tensor:
        """Updates the running mean of a weight's gradient, and returns the gradient mixed with that mean."""
        assert weight.grad is not None
        state = self.state[weight]
        if "momentum" not in state:
            state["momentum"] = torch.zeros_like(weight)
        running_mean = state["momentum"].lerp_(weight.grad, 1 - momentum)
        return weight.grad.lerp(running_mean, momentum)

    def _normalize_neurons(self, weight: Tensor, update: Tensor) -> Tensor:
        """Divides each row of a tall update, or each column of a wide one, by its running RMS, and keeps the norm.

        This is NorMuon's step, and those rows or columns are its neurons. The result is rescaled to the Frobenius norm
        that `update` had.
        """
        rows, columns = update.shape
        mean_square = update.square().mean(dim=1 if rows >= columns else 0, keepdim=True)
        state = self.state[weight]
        if "second_moment" not in state:
            state["second_moment"] = torch.zeros_like(mean_square)
        second_moment = state["second_moment"].lerp_(mean_square, 1 - _SECOND_MOMENT_DECAY)
        neuron_scale = second_moment.clamp_min(1e-10).rsqrt()
        energy_after_scaling = (mean_square * neuron_scale.square()).sum().clamp_min(1e-20)
        norm_correction = (mean_square.sum() / energy_after_scaling).sqrt()
        return update * (neuron_scale * norm_correction)


def orthogonalize(matrices: Tensor) -> Tensor:
    """Moves every singular value of each matrix close to 1, and keeps the singular vectors.

    Args:
        matrices: A stack of shape `(count, rows, columns)`.

    Returns:
        A stack of the same shape and dtype. It was computed in bfloat16 if the device is fast at that.
    """
    x = matrices / (_NORM_MARGIN * matrices.norm(dim=(1, 2), keepdim=True) + 1e-6)
    # The Gram matrix of the shorter side is the cheaper one.
    is_tall = matrices.shape[1] > matrices.shape[2]
    if is_tall:
        x = x.mT
    if has_fast_bfloat16(x.device):
        x = x.to(torch.bfloat16)
    for a, b, c in _POLAR_EXPRESS_COEFFICIENTS:
        gram = x @ x.mT
        polynomial = torch.baddbmm(gram, gram, gram, beta=b, alpha=c)  # b G + c G²
        x = torch.baddbmm(x, polynomial, x, beta=a)  # a X + (b G + c G²) X
    if is_tall:
        x = x.mT
    return x.to(matrices.dtype)


def orthogonalization_flops(matrix: Tensor) -> int:
    """Counts the FLOPs that `orthogonalize` spends on one matrix, which may be on the meta device."""
    short_side, long_side = sorted(matrix.shape)
    # A step has two products with the matrix itself, and one of the Gram matrix with itself.
    step_flops = 2 * short_side**2 * (2 * long_side + short_side)
    return len(_POLAR_EXPRESS_COEFFICIENTS) * step_flops


def _orthogonalize_across_processes(matrices: Iterable[Tensor], matrices_dealt: int) -> Iterator[Tensor]:
    """Deals matrices of one shape to the processes in turn, and yields every result in every process.

    `matrices_dealt` is the number of matrices of other shapes that this step has dealt already. The turns continue from
    there, so that the first process does not get the most.
    """
    rank = distributed.get_rank()
    num_processes = distributed.get_world_size()
    owners = []
    local_matrices = []
    for index, matrix in enumerate(matrices, start=matrices_dealt):
        owners.append(index % num_processes)
        if owners[-1] == rank:
            local_matrices.append(matrix)

    local_results = iter(orthogonalize(torch.stack(local_matrices)) if local_matrices else ())
    # The other processes receive into an empty tensor. The last `matrix` gives its shape, which all of them share.
    for owner in owners:
        result = next(local_results).contiguous() if owner == rank else matrix.new_empty(matrix.shape)
        distributed.broadcast(result, src=owner)
        yield result


def _grouped_by_shape(weights: Iterable[Tensor]) -> list[list[Tensor]]:
    """Groups the weights that have a gradient by their shape."""
    by_shape = defaultdict(list)
    for weight in weights:
        if weight.grad is not None:
            by_shape[weight.shape].append(weight)
    return list(by_shape.values())


def _apply_update(weight: Tensor, update: Tensor, learning_rate: float, weight_decay: float) -> None:
    """Subtracts a full update from this process's part of a weight, with cautious weight decay."""
    rows, columns = weight.shape
    scaled_rate = learning_rate * max(1, rows / columns) ** 0.5
    local_weight = local_part(weight)
    local_update = local_part(shard_like(update, weight))
    shrinks_anyway = local_update * local_weight >= 0
    local_update.addcmul_(local_weight, shrinks_anyway, value=weight_decay)
    local_weight.sub_(local_update, alpha=scaled_rate)
