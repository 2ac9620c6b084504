"""Run by test_distributed.py in each of two processes."""

import copy
from types import SimpleNamespace

import torch
from accelerate import Accelerator
from torch import distributed
from torch.distributed.device_mesh import init_device_mesh
from torch.distributed.fsdp import fully_shard

from attractor_eval.processes import from_all_processes
from attractor_training.loop.accumulation import accumulate_gradients
from attractor_training.loop.task import Batch
from attractor_training.tasks.text import TextTask
from helpers import gradients, random_model, relative_error


def unequal_batch():
    """Eight rows with 1 to 8 labels."""
    ids = torch.randint(40, (8, 10))
    return ids, torch.randint(40, (8, 10)).masked_fill(torch.arange(10) > torch.arange(8)[:, None], -100)


def loop_gradients(accelerator, model, ids, labels, micro_batch):
    task = TextTask.__new__(TextTask)
    task.model = accelerator.unwrap_model(model)
    task._recipe = SimpleNamespace(train_solver_tol=None, train_residual_penalty=None, train_solver_max_iter=None)
    parts = [
        {"input_ids": i, "shift_labels": t}
        for i, t in zip(ids.split(micro_batch), labels.split(micro_batch), strict=True)
    ]
    model.zero_grad()
    accumulate_gradients(accelerator, model, task, Batch(parts, int((labels != -100).sum()), {}))
    return {name: weight.grad for name, weight in accelerator.unwrap_model(model).named_parameters()}


def check_data_parallel(accelerator, mode):
    torch.manual_seed(0)
    model, (ids, labels) = (
        random_model(gradient=mode, residual_penalty=0.5, truncated_steps=2).double().train(),
        unequal_batch(),
    )
    expected = gradients(copy.deepcopy(model), ids, shift_labels=labels)
    own = slice(4 * accelerator.process_index, 4 * accelerator.process_index + 4)
    actual = loop_gradients(accelerator, accelerator.prepare_model(model), ids[own], labels[own], 2)
    assert relative_error(actual, expected) < 1e-6


def check_sharded(rank, mode):
    torch.manual_seed(0)
    model, ids = random_model(gradient=mode, num_attractor_layers=2).double().train(), torch.randint(40, (2, 2, 10))
    batches = [{"input_ids": ids[r], "labels": ids[r], "solver_tol": tol} for r, tol in enumerate((1e-1, 1e-9))]
    whole = copy.deepcopy(model)
    first, second = (gradients(whole, **batch) for batch in batches)

    mesh = init_device_mesh("cpu", (2,))
    for module in model.modules():
        if type(module).__name__ in model._no_split_modules:
            fully_shard(module, mesh=mesh)
    fully_shard(model, mesh=mesh)
    output = model(**batches[rank])
    output.loss.backward()

    few, many = from_all_processes(int(output.solver_iterations.max()))
    assert many > few + 3
    assert torch.equal(output.logits, whole(**batches[rank]).logits)
    assert model.model.attractor.layers[0].mlp.up_proj.weight.to_local().shape == (32, 16)
    sharded = {name: weight.grad.full_tensor() for name, weight in model.named_parameters()}
    assert relative_error(sharded, {name: (first[name] + second[name]) / 2 for name in first}) < 1e-10


if __name__ == "__main__":
    accelerator = Accelerator(cpu=True)
    assert accelerator.num_processes == distributed.get_world_size() == 2
    for mode in ("one_step", "neumann", "phantom", "implicit", "truncated", "unrolled"):
        check_data_parallel(accelerator, mode)
        check_sharded(accelerator.process_index, mode)
    print("all agree")
    distributed.destroy_process_group()
