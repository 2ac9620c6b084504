"""Saves and loads the optimizer state of a sharded run, through `torch.distributed.checkpoint`.

The files are safetensors, so loading them runs no pickle. They can be loaded by any number of processes.

A sharded run (FSDP) splits each weight and its optimizer state among the processes. Each part is a shard.
"""

import warnings
from collections.abc import Callable
from pathlib import Path

import torch
from torch import Tensor
from torch.distributed import checkpoint
from torch.distributed.checkpoint import CheckpointException, HuggingFaceStorageReader, HuggingFaceStorageWriter


def save_shards(tensors: dict[str, Tensor], folder: Path) -> None:
    """Writes sharded tensors. Every process must call this, and each writes its own parts.

    Args:
        tensors: The tensors by name.
        folder: The folder to write to.

    Raises:
        OSError: A process could not write its parts.
    """
    try:
        checkpoint.save(tensors, storage_writer=HuggingFaceStorageWriter(str(folder), save_distributed=True))
    except CheckpointException as error:
        first_failure, _traceback = next(iter(error.failures.values()))
        raise OSError(first_failure) from error


def load_shards(folder: Path, shard_tensor: Callable[[str, Tensor], Tensor]) -> dict[str, Tensor]:
    """Reads what `save_shards` wrote, in the layout that this run needs.

    Args:
        folder: The folder to read.
        shard_tensor: Takes a tensor's name and a full tensor of zeros, and returns the zeros sharded as wanted.

    Returns:
        The tensors by name.
    """
    reader = HuggingFaceStorageReader(str(folder))
    tensors = {}
    for name, entry in sorted(reader.read_metadata().state_dict_metadata.items()):
        zeros = torch.zeros(entry.size, dtype=entry.properties.dtype)  # type: ignore[union-attr]
        tensors[name] = shard_tensor(name, zeros)
    with warnings.catch_warnings():
        # Each process reads its parts without talking to the others, which torch takes for a mistake.
        warnings.filterwarnings("ignore", "torch.distributed is disabled")
        checkpoint.load(tensors, storage_reader=reader, no_dist=True)
    return tensors
