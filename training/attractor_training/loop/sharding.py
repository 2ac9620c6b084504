"""Shards a model with torch's `fully_shard`, and moves tensors between their whole and their sharded form.

Whatever makes something whole is a collective: every process must call it, in the same order.
"""

import copy
from collections.abc import Mapping, Sequence
from typing import Any, TypeVar
from weakref import WeakKeyDictionary

import torch
from torch import Tensor, distributed, nn
from torch.distributed.device_mesh import init_device_mesh
from torch.distributed.fsdp import FSDPModule, fully_shard
from torch.distributed.tensor import DTensor, distribute_tensor

Model = TypeVar("Model", bound=nn.Module)

_WEIGHTLESS: WeakKeyDictionary[nn.Module, Any] = WeakKeyDictionary()  # each sharded model, as it was before


def check_group_size(processes: int, group_size: int | None) -> None:
    if group_size and processes % group_size:
        raise ValueError(f"fsdp_group_size is {group_size}, which does not divide the {processes} process(es).")


def shard(model: nn.Module, run_once: Sequence[nn.Module], device: torch.device, group_size: int | None = None) -> None:
    """Each group of neighbouring processes shares one copy. By default they are all one group."""
    processes = distributed.get_world_size()
    if group_size in (None, processes):
        mesh = init_device_mesh(device.type, (processes,))
    else:
        mesh = init_device_mesh(device.type, (processes // group_size, group_size), mesh_dim_names=("copy", "shard"))
    for tensor in model.to(device).state_dict().values():
        distributed.broadcast(tensor, src=0)
    without = {id(weight): nn.Parameter(weight.to("meta"), weight.requires_grad) for weight in model.parameters()}
    _WEIGHTLESS[model] = copy.deepcopy(model, without)
    for layer in run_once:
        fully_shard(layer, mesh=mesh)
    fully_shard(model, mesh=mesh, reshard_after_forward=False)


def is_sharded(model: nn.Module) -> bool:
    return isinstance(model, FSDPModule)


def plan_backward(model: Any, last: bool) -> None:
    """The attractor and the embedding are gathered and reduced once a step, and groups talk to each other once."""
    model.set_reshard_after_backward(last, recurse=False)
    model.set_requires_all_reduce(last)
    model.set_requires_gradient_sync(last, recurse=False)


def own_part(tensor: Tensor) -> Tensor:
    return tensor.to_local() if isinstance(tensor, DTensor) else tensor


def whole(tensor: Tensor) -> Tensor:
    return tensor.full_tensor() if isinstance(tensor, DTensor) else tensor


def split_like(tensor: Tensor, like: Tensor) -> Tensor:
    """`tensor` is whole, and the same on every process."""
    if not isinstance(like, DTensor) or isinstance(tensor, DTensor):
        return tensor
    return distribute_tensor(tensor.to(like.device), like.device_mesh, like.placements, src_data_rank=None)


def load_whole_weights(model: nn.Module, weights: Mapping[str, Tensor]) -> None:
    held = model.state_dict()
    model.load_state_dict({name: split_like(weight, held[name]) for name, weight in weights.items()})


@torch.no_grad()
def whole_model(model: Model) -> Model:
    """An ordinary copy of a sharded model. Any other model is returned itself."""
    if model not in _WEIGHTLESS:
        return model
    weightless = _WEIGHTLESS[model]
    pairs = zip(weightless.parameters(), model.parameters(), strict=True)
    return copy.deepcopy(
        weightless, {id(empty): nn.Parameter(whole(weight), weight.requires_grad) for empty, weight in pairs}
    )
