"""A sharded run's optimizer state, through `torch.distributed.checkpoint`. As safetensors, it holds no pickle."""

import warnings
from collections.abc import Callable
from pathlib import Path

import torch
from torch import Tensor
from torch.distributed import checkpoint
from torch.distributed.checkpoint import CheckpointException, HuggingFaceStorageReader, HuggingFaceStorageWriter


def save_shards(tensors: dict[str, Tensor], folder: Path) -> None:
    """Each process writes its own parts."""
    try:
        checkpoint.save(tensors, storage_writer=HuggingFaceStorageWriter(str(folder), save_distributed=True))
    except CheckpointException as error:
        raise OSError(next(iter(error.failures.values()))[0]) from error


def load_shards(folder: Path, place: Callable[[str, Tensor], Tensor]) -> dict[str, Tensor]:
    """`place` gives an empty, whole tensor the layout that it is wanted in, whichever it was saved in."""
    reader = HuggingFaceStorageReader(str(folder))
    saved = reader.read_metadata().state_dict_metadata
    tensors = {
        name: place(name, torch.zeros(entry.size, dtype=entry.properties.dtype))  # type: ignore[union-attr]
        for name, entry in sorted(saved.items())
    }
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "torch.distributed is disabled")
        checkpoint.load(tensors, storage_reader=reader, no_dist=True)
    return tensors
