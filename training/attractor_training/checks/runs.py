"""Checks of the training loop, of the processes' communication, and of speed."""

import os
import shutil
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager, redirect_stderr
from io import StringIO
from pathlib import Path
from statistics import median
from typing import Any
from unittest import mock

import torch
from safetensors.torch import load_file
from torch import distributed

from attractor_eval.processes import on_main_process
from attractor_hub.records import RESULTS
from modeling_attractor import AttractorConfig, AttractorForCausalLM

from ..loop.counters import seconds_of
from ..recipes.loading import load_recipe
from ..train import train

# A large epsilon keeps AdamW from magnifying rounding, which on a GPU differs from run to run.
_RUN = {"max_steps": 4, "save_steps": 2, "max_length": 6, "eval_lengths": [6], "eval_sequences": 4}
_RUN_FIELDS: dict[str, Any] = _RUN | {"mixed_precision": "no", "adam_epsilon": 1e-4, "attractor_optimizer": "adamw"}


@contextmanager
def _shared_folder() -> Iterator[Path]:
    """Several machines share the working folder, if any."""
    alone = not distributed.is_initialized()
    folder = on_main_process(lambda: Path(tempfile.mkdtemp(prefix=".check-", dir=None if alone else ".")).absolute())
    try:
        yield folder
    finally:
        on_main_process(lambda: shutil.rmtree(folder))


def _weights(folder: Path, device: torch.device, **fields: Any) -> torch.Tensor:
    """After a short run there."""
    place = {"ACCELERATE_USE_CPU": "true"} if device.type == "cpu" else {"ACCELERATE_TORCH_DEVICE": str(device)}
    # In float32 whatever the launcher says: bfloat16's rounding would hide a fault, and has a check of its own.
    with mock.patch.dict(os.environ, place, ACCELERATE_MIXED_PRECISION="no"), redirect_stderr(StringIO()):
        train(load_recipe("cups", **_RUN_FIELDS | fields), folder)
    weights = on_main_process(lambda: load_file(folder / "model.safetensors"))
    return torch.cat([weights[name].flatten() for name in sorted(weights)])


def _undo_last_steps(folder: Path) -> None:
    shutil.rmtree(max(folder.glob("checkpoints/step-*")))
    for name in (RESULTS, "model.safetensors"):
        (folder / name).unlink()


def resume(device: torch.device, **fields: Any) -> float:
    """How far a resumed run ends from an unbroken one."""
    with _shared_folder() as folder:
        unbroken = _weights(folder, device, **fields)
        on_main_process(lambda: _undo_last_steps(folder))
        return float((_weights(folder, device, **fields) - unbroken).norm() / unbroken.norm())


def sharding(device: torch.device) -> float:
    """The worse of: a sharded run against DDP, and its resumption."""
    with _shared_folder() as folder:
        plain, sharded = _weights(folder / "ddp", device), _weights(folder / "fsdp", device, fsdp=True)
    return max(float((sharded - plain).norm() / plain.norm()), resume(device, fsdp=True))


def collectives(device: torch.device) -> float:
    """How many results are wrong."""
    rank, count = distributed.get_rank(), distributed.get_world_size()
    summed, sent = (torch.full((2**16,), rank + 1.0, device=device) for _ in range(2))
    gathered = [torch.empty_like(sent) for _ in range(count)]
    distributed.all_gather(gathered, sent)
    distributed.all_reduce(summed)
    distributed.broadcast(sent, src=count - 1)
    expected = [*range(1, count + 1), count * (count + 1) // 2, count]
    return sum(bool((found != value).any()) for found, value in zip([*gathered, summed, sent], expected, strict=True))


def time_ratio(training: bool, device: torch.device) -> float:
    """7 layers and 6 passes, over 8 plain layers."""
    width, length = (128, 128) if device.type == "cpu" else (1024, 1024)
    shape = {"vocab_size": 2048, "hidden_size": width, "solver_tol": 0, "solver_max_iter": 6}
    with device:
        models = [
            AttractorForCausalLM(AttractorConfig(**shape, num_backbone_layers=8 - layers, num_attractor_layers=layers))
            for layers in (1, 0)
        ]
        tokens = torch.randint(2048, (2, length))

    def seconds(model: AttractorForCausalLM) -> float:
        if training:
            return seconds_of(lambda: model.train()(tokens, labels=tokens, skip_logits=True).loss.backward(), device)
        return seconds_of(lambda: model.eval().generate(tokens[:1, :8], max_new_tokens=16), device)

    return median([seconds(models[0]) / seconds(models[1]) for _ in range(4)][1:])
