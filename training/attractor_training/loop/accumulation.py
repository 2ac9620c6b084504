"""Computes the gradient of one optimizer step, over all of its micro-batches and all processes.

An item is what the loss is a mean over: a token, a label or a puzzle.

A micro-batch is the part of a step's batch that one process runs through the model at once. A task is the model
together with its data, its loss and its validation. With several processes, the model is either sharded among them
(FSDP), or copied to each (DDP).
"""

from collections import defaultdict
from contextlib import nullcontext

import torch
from accelerate import Accelerator
from torch import Tensor, nn

from .sharding import is_sharded, plan_backward
from .task import Batch, Task


def accumulate_gradients(accelerator: Accelerator, model: nn.Module, task: Task, batch: Batch) -> dict[str, float]:
    """Leaves in each weight's `.grad` the gradient of the mean loss over the items of all processes.

    Every process must call this. The processes may hold unequal numbers of items and of micro-batches.

    Args:
        accelerator: The device, the precision and the processes of the run.
        model: The task's model as training calls it, which may be sharded or wrapped by DDP.
        task: The task, which computes the loss of a micro-batch.
        batch: This process's share of the step.

    Returns:
        Sums over all processes, by name: `items`, `loss`, the statistics of `Task.loss`, and the batch's `totals`.
    """
    device = accelerator.device
    sharded = is_sharded(model)
    local_count = len(batch.micro_batches)
    counts_by_process = accelerator.gather(torch.tensor([[batch.items, local_count]], device=device))
    global_items = counts_by_process[:, 0].sum()
    # All processes gather a sharded layer together. So one with fewer micro-batches repeats its last as a filler,
    # whose loss gets the weight 0.
    count = int(counts_by_process[:, 1].max()) if sharded else local_count

    sums: dict[str, Tensor] = defaultdict(lambda: torch.zeros((), device=device))
    for index in range(count):
        is_last = index == count - 1
        is_filler = index >= local_count
        micro_batch = batch.micro_batches[-1 if is_filler else index]
        if sharded:
            plan_backward(model, is_last)  # This puts off what communication it can until the last micro-batch.

        # DDP should exchange gradients only once, after the last micro-batch.
        with nullcontext() if sharded or is_last else accelerator.no_sync(model):
            # Accelerate has put autocast around the models that it prepared, and a sharded one is not among them.
            with accelerator.autocast() if sharded else nullcontext():
                loss, statistics = task.loss(model, micro_batch)
            # The gradients will be averaged over the processes, and multiplying by their number makes that a sum.
            weight = 0 if is_filler else accelerator.num_processes
            accelerator.backward(loss * (weight / global_items.clamp_min(1)))

        if not is_filler:
            for name, value in {"loss": loss.detach(), **statistics}.items():
                sums[name] += value.sum()

    for name, total in batch.totals.items():
        sums[name] += total
    global_sums = accelerator.reduce(torch.stack(list(sums.values())), "sum").tolist()
    return {"items": int(global_items), **dict(zip(sums, global_sums, strict=True))}
