"""Run by test_sharding.py in each process: trains the recipes that it is given, and records what the process did."""

import json
import os
import shutil
import sys
from pathlib import Path

from torch import distributed

from attractor_training.loop import muon
from attractor_training.loop.optimizer import Optimizers
from attractor_training.loop.sharding import local_part
from attractor_training.recipes.loading import load_recipe
from attractor_training.train import train
from helpers import as_if_killed

folder, runs, rank = Path(sys.argv[1]), json.loads(sys.argv[2]), os.environ["RANK"]
orthogonalize, step, seen = muon.orthogonalize, Optimizers.step, {}


def counting_orthogonalize(matrices):
    seen["orthogonalized"] += len(matrices)
    return orthogonalize(matrices)


def measuring_step(self, finished_steps):
    step(self, finished_steps)
    seen["bytes"] = sum(
        local_part(tensor).untyped_storage().nbytes() if tensor is weight else local_part(tensor).nbytes
        for optimizer in self._by_name.values()
        for weight, state in optimizer.state.items()
        for tensor in (weight, weight.grad, *state.values())
    )


muon.orthogonalize, Optimizers.step = counting_orthogonalize, measuring_step
for name, fields in runs.items():
    if (source := fields.pop("resumes", None)) is not None:
        if rank == "0":
            as_if_killed(shutil.copytree(folder / source, folder / name))
        distributed.barrier()
    seen.update(orthogonalized=0)
    # Not by what this CPU has: in bfloat16, Muon magnifies a last bit's difference between two runs.
    muon.has_fast_bfloat16 = lambda _, asked=fields["mixed_precision"]: asked == "bf16"
    train(load_recipe(fields.pop("recipe"), **fields), folder / name)
    (folder / f"{name}-{rank}.json").write_text(json.dumps(seen))
    distributed.barrier()
distributed.destroy_process_group()
