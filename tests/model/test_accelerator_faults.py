"""What a GPU or a Mac would do to the model, through as much of the real library as a CPU can run."""

import copy
from importlib import import_module

import pytest
import torch
from torch import distributed
from torch.distributed.fsdp import MixedPrecisionPolicy, fully_shard
from torch.nn.parallel import replicate
from torch.utils._python_dispatch import TorchDispatchMode

from backbones import tiny_backbone, working_graft
from helpers import all_blocks, gradients, random_baseline, random_model, relative_error
from modeling_attractor import fixed_point

IDS = torch.arange(24).view(2, 12) * 7 % 40
MODELS = {
    "attractor": random_model,
    "bfloat16": lambda: random_model().bfloat16(),
    "parcae": lambda: random_baseline("parcae"),
    "graft": lambda: working_graft(tiny_backbone("llama")),
}


@pytest.mark.parametrize("name", MODELS)
def test_a_replica_of_data_parallel_gives_the_models_gradient(name, monkeypatch):
    module = import_module("torch.nn.parallel.replicate")
    monkeypatch.setattr(module, "_get_device_index", lambda *_: 0)
    monkeypatch.setattr(
        module, "_broadcast_coalesced_reshape", lambda tensors, *_, **__: [[t.clone() for t in tensors]]
    )
    model = MODELS[name]().train()
    torch.manual_seed(1)
    expected = gradients(model, IDS, labels=IDS)
    model.zero_grad()
    (replica,) = replicate(model, [0])
    assert not list(replica.parameters())
    torch.manual_seed(1)
    output = replica(IDS, labels=IDS)
    output.loss.backward()
    found = {name: weight.grad for name, weight in model.named_parameters()}
    assert relative_error(found, expected) < (0.02 if name == "bfloat16" else 1e-5)
    assert all(isinstance(value, torch.Tensor) for value in output.values())  # or they could not be gathered


@pytest.fixture
def fresh_compiler():
    torch._dynamo.reset()
    yield {"backend": "aot_eager", "dynamic": True}
    assert torch._functorch.config.donated_buffer


@pytest.mark.parametrize("mode", ["neumann", "implicit"])
def test_layers_that_a_user_compiles_train_at_a_second_length(fresh_compiler, mode):
    model = random_model(gradient=mode, solver_tol=0, solver_max_iter=2).train()
    expected = gradients(model, IDS[:, :9], labels=IDS[:, :9])
    all_blocks(model)[-1].mlp.compile(**fresh_compiler)
    gradients(model, IDS, labels=IDS)
    assert relative_error(gradients(model, IDS[:, :9], labels=IDS[:, :9]), expected) < 1e-4


def test_so_does_a_compiled_map_in_fixed_point(fresh_compiler):
    weight = torch.tensor(0.3, requires_grad=True)
    fn = torch.compile(lambda y: (weight * y).sin().sin() + 1, **fresh_compiler)
    found = [torch.autograd.grad(fixed_point(fn, torch.zeros(2, n)).value.mean(), weight)[0] for n in (3, 5)]
    point = torch.zeros(())
    for _ in range(40):
        point = (weight * point).sin().sin() + 1
    torch.testing.assert_close(found, [*torch.autograd.grad(point, weight)] * 2, rtol=1e-2, atol=0)


def test_it_trains_under_fsdps_bfloat16_policy():
    model = random_model().train()
    expected, sharded = gradients(model, IDS, labels=IDS), copy.deepcopy(model)
    distributed.init_process_group("gloo", store=distributed.HashStore(), rank=0, world_size=1)
    try:
        mesh = distributed.init_device_mesh("cpu", (1,))
        for part in (*sharded.model.layers, sharded.model.attractor, sharded):
            fully_shard(part, mesh=mesh, mp_policy=MixedPrecisionPolicy(torch.bfloat16))
        found = {name: grad.full_tensor() for name, grad in gradients(sharded, IDS, labels=IDS).items()}
    finally:
        distributed.destroy_process_group()
    assert relative_error(found, expected) < 0.1


class OlderMps(TorchDispatchMode):
    def __torch_dispatch__(self, operation, types, args=(), kwargs=None):
        assert not (operation.__name__.startswith("scatter_reduce") and args[0].dtype == torch.int64)
        return operation(*args, **kwargs or {})


@torch.no_grad()
def test_blocks_need_no_scatter_of_64_bits():
    model = random_model(solver_tol=1e-6)
    with OlderMps():
        logits = model(IDS, solver_block_size=5).logits
    torch.testing.assert_close(logits, model(IDS).logits, rtol=0, atol=1e-4)
