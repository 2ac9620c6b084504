"""Shards a model with torch's `fully_shard` (FSDP), and converts tensors between their full and their sharded form.

The conversions leave an unsharded tensor or model as it is, so callers need not ask whether a run is sharded.
Gathering is a collective operation: every process must call it, and in the same order.

To shard a tensor is to split it among the processes, and to gather it is to put it together again. A sharded tensor is
a `DTensor`.
"""

import copy
from collections.abc import Mapping, Sequence
from typing import Any, TypeVar
from weakref import WeakKeyDictionary

import torch
from torch import Tensor, distributed, nn
from torch.distributed.device_mesh import DeviceMesh, init_device_mesh
from torch.distributed.fsdp import FSDPModule, fully_shard
from torch.distributed.tensor import DTensor, distribute_tensor

Model = TypeVar("Model", bound=nn.Module)

# Sharding changes a model in place. This keeps for each one a copy of its earlier structure, without weights.
# `unsharded_model` fills that copy with the gathered weights.
_SKELETONS: WeakKeyDictionary[nn.Module, Any] = WeakKeyDictionary()


def shard(model: nn.Module, run_once: Sequence[nn.Module], device: torch.device, group_size: int | None = None) -> None:
    """Shards a model in place over the processes. All of them start from the main process's weights.

    Args:
        model: The model.
        run_once: The layers that run once in a forward pass, which are gathered one at a time. The rest of the model,
            including the layers that the solver iterates, is gathered once for a step.
        device: This process's device.
        group_size: The number of neighbouring processes that share one copy of the model. By default all of them do.
    """
    mesh = _device_mesh(device, group_size)
    for tensor in model.to(device).state_dict().values():
        distributed.broadcast(tensor, src=0)
    meta_weights = [weight.to("meta") for weight in model.parameters()]
    _SKELETONS[model] = _copy_with_weights(model, meta_weights, like=model)
    for layer in run_once:
        fully_shard(layer, mesh=mesh)
    fully_shard(model, mesh=mesh, reshard_after_forward=False)


def _device_mesh(device: torch.device, group_size: int | None) -> DeviceMesh:
    """Arranges the processes in one group, or in several groups that each hold a copy of the model."""
    num_processes = distributed.get_world_size()
    if group_size is None or group_size == num_processes:
        return init_device_mesh(device.type, (num_processes,))
    return init_device_mesh(device.type, (num_processes // group_size, group_size), mesh_dim_names=("copy", "shard"))


def _copy_with_weights(model: Model, values: Sequence[Tensor], like: nn.Module) -> Model:
    """Copies `model` with `values` as its parameters, which are trainable where those of `like` are."""
    replacements = {}
    for weight, value, template in zip(model.parameters(), values, like.parameters(), strict=True):
        replacements[id(weight)] = nn.Parameter(value, template.requires_grad)
    # `deepcopy` takes an object that is in its memo as already copied.
    return copy.deepcopy(model, replacements)


def is_sharded(model: nn.Module) -> bool:
    """Tells whether `shard` has been applied to `model`."""
    return isinstance(model, FSDPModule)


def plan_backward(model: Any, is_last: bool) -> None:
    """Puts off a sharded model's communication until the last micro-batch of a step, as far as memory allows.

    The weights outside the `run_once` layers of `shard`, such as the attractor and the embeddings, are then gathered
    once a step, and their gradients are reduced once. Groups of processes that each hold a copy of the model also
    exchange gradients only once. Call this before each micro-batch.

    Args:
        model: The sharded model.
        is_last: Whether the next micro-batch is the step's last.
    """
    model.set_reshard_after_backward(is_last, recurse=False)
    model.set_requires_all_reduce(is_last)
    model.set_requires_gradient_sync(is_last, recurse=False)


def local_part(tensor: Tensor) -> Tensor:
    """Returns the part of `tensor` that this process holds. It shares its memory with `tensor`."""
    return tensor.to_local() if isinstance(tensor, DTensor) else tensor


def full_tensor(tensor: Tensor) -> Tensor:
    """Gathers all of `tensor` from the processes."""
    return tensor.full_tensor() if isinstance(tensor, DTensor) else tensor


def shard_like(tensor: Tensor, like: Tensor) -> Tensor:
    """Shards a tensor as another one is sharded, without any communication.

    Args:
        tensor: A full tensor that is the same in every process. One that is already sharded is returned as it is.
        like: The tensor whose layout to copy.

    Returns:
        The tensor in that layout.
    """
    if not isinstance(like, DTensor) or isinstance(tensor, DTensor):
        return tensor
    return distribute_tensor(tensor.to(like.device), like.device_mesh, like.placements, src_data_rank=None)


def load_full_weights(model: nn.Module, weights: Mapping[str, Tensor]) -> None:
    """Loads `weights`, the `state_dict` of an unsharded model, into `model`, which may be sharded."""
    current = model.state_dict()
    model.load_state_dict({name: shard_like(weight, current[name]) for name, weight in weights.items()})


@torch.no_grad()
def unsharded_model(model: Model) -> Model:
    """Gathers a sharded `model` into an ordinary copy, in every process. Any other model is returned itself."""
    if model not in _SKELETONS:
        return model
    full_weights = [full_tensor(weight) for weight in model.parameters()]
    return _copy_with_weights(_SKELETONS[model], full_weights, like=model)
