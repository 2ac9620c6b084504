"""Checks the training loop with runs of a few steps, and checks the communication between processes.

The runs use the shipped recipe `cups`, whose data is generated, so they need no download. Under a launcher, such as
`accelerate launch`, every process must call these checks.
"""

import os
import shutil
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager, redirect_stderr
from io import StringIO
from pathlib import Path
from typing import Any
from unittest import mock

import torch
from safetensors.torch import load_file
from torch import Tensor, distributed

from attractor_eval.processes import on_main_process
from attractor_hub.records import RESULTS

from ..recipes.loading import load_recipe
from ..train import train

# These fields cut the `cups` recipe down to four steps, with a checkpoint after every two.
_SHORT_RUN: dict[str, Any] = {
    "max_steps": 4,
    "save_steps": 2,
    "max_length": 6,
    "eval_lengths": [6],
    "eval_sequences": 4,
    # The rounding of bfloat16 would hide a fault, and it has a check of its own.
    "mixed_precision": "no",
    # A large epsilon keeps AdamW from magnifying rounding errors, which on a GPU differ from run to run.
    "adam_epsilon": 1e-4,
    "attractor_optimizer": "adamw",
}
_WEIGHTS_FILE = "model.safetensors"
# Each tensor that the processes exchange has this many elements.
_MESSAGE_LENGTH = 2**16


def resume_error(device: torch.device, fsdp: bool = False) -> float:
    """Compares a run that resumes from a checkpoint with the same run when it is not interrupted.

    Args:
        device: The device to train on.
        fsdp: Whether the run is sharded over the processes.

    Returns:
        The relative error of the final weights.
    """
    with _temporary_shared_folder() as folder:
        uninterrupted_weights = _train_briefly(folder, device, fsdp)
        on_main_process(lambda: _undo_last_steps(folder))
        resumed_weights = _train_briefly(folder, device, fsdp)
    return _relative_error(resumed_weights, uninterrupted_weights)


def sharding_error(device: torch.device) -> float:
    """Compares a sharded run with a data-parallel one, and also checks that a sharded run resumes.

    Args:
        device: This process's device.

    Returns:
        The larger of the two relative errors of the final weights.
    """
    with _temporary_shared_folder() as folder:
        data_parallel_weights = _train_briefly(folder / "ddp", device, fsdp=False)
        sharded_weights = _train_briefly(folder / "fsdp", device, fsdp=True)
    return max(_relative_error(sharded_weights, data_parallel_weights), resume_error(device, fsdp=True))


def count_wrong_collectives(device: torch.device) -> float:
    """Gathers, sums and broadcasts tensors whose values are known, since each process sends its rank plus 1.

    Args:
        device: This process's device.

    Returns:
        How many of the tensors that this process received are wrong.
    """
    num_processes = distributed.get_world_size()
    message = torch.full((_MESSAGE_LENGTH,), distributed.get_rank() + 1.0, device=device)

    gathered = [torch.empty_like(message) for _ in range(num_processes)]
    distributed.all_gather(gathered, message)
    summed = message.clone()
    distributed.all_reduce(summed)
    from_last_process = message.clone()
    distributed.broadcast(from_last_process, src=num_processes - 1)

    sent_values = range(1, num_processes + 1)
    received = [*gathered, summed, from_last_process]
    expected = [*sent_values, sum(sent_values), sent_values[-1]]
    return sum(bool((tensor != value).any()) for tensor, value in zip(received, expected, strict=True))


@contextmanager
def _temporary_shared_folder() -> Iterator[Path]:
    """Yields a new folder that every process can see, and deletes it afterwards."""
    # If several machines share any folder, it is the working folder, and not the one for temporary files.
    parent = "." if distributed.is_initialized() else None
    folder = on_main_process(lambda: Path(tempfile.mkdtemp(prefix=".check-", dir=parent)).absolute())
    try:
        yield folder
    finally:
        on_main_process(lambda: shutil.rmtree(folder))


def _train_briefly(folder: Path, device: torch.device, fsdp: bool) -> Tensor:
    """Trains or resumes a short run in a folder, and returns all of its final weights as one vector."""
    # Training takes its device and its precision from Accelerate's variables, which a launcher may have set.
    environment = {"ACCELERATE_MIXED_PRECISION": "no"}
    if device.type == "cpu":
        environment["ACCELERATE_USE_CPU"] = "true"
    else:
        environment["ACCELERATE_TORCH_DEVICE"] = str(device)
    with mock.patch.dict(os.environ, environment), redirect_stderr(StringIO()):
        train(load_recipe("cups", **_SHORT_RUN, fsdp=fsdp), folder)
    weights = on_main_process(lambda: load_file(folder / _WEIGHTS_FILE))
    return torch.cat([weights[name].flatten() for name in sorted(weights)])


def _undo_last_steps(folder: Path) -> None:
    """Makes a finished run look as if it had been killed before its last checkpoint."""
    last_checkpoint = max(folder.glob("checkpoints/step-*"))
    shutil.rmtree(last_checkpoint)
    (folder / RESULTS).unlink()
    (folder / _WEIGHTS_FILE).unlink()


def _relative_error(actual: Tensor, expected: Tensor) -> float:
    """Returns the norm of the difference divided by the norm of the expected tensor."""
    return float((actual - expected).norm() / expected.norm())
