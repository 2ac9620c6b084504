"""Which files of a folder or a Hub repository hold a model's weights, and whether those are fit to publish."""

import hashlib
import re
from collections.abc import Iterable
from pathlib import Path

import torch
from safetensors import SafetensorError, safe_open
from torch import Tensor

WEIGHTS = "model.safetensors"
WEIGHTS_INDEX = "model.safetensors.index.json"
# An attractor that is stored without its pretrained backbone has these two in their place.
TRAINED_WEIGHTS = "trained.safetensors"
TRAINED_RECORD = "trained.json"
# transformers applies an adapter that it finds beside a model's weights.
ADAPTER_FILES = ("adapter_config.json", "adapter_model.safetensors", "adapter_model.bin")

_WHOLE_WEIGHTS = re.compile(r"(model|pytorch_model)(-\d{5}-of-\d{5})?\.(safetensors|bin)(\.index\.json)?")


def is_weight_file(name: str) -> bool:
    """Returns whether a loader takes the file of this name for a model's weights, or for their index."""
    return name in (TRAINED_WEIGHTS, TRAINED_RECORD) or _WHOLE_WEIGHTS.fullmatch(name) is not None


def superseded_weights(existing: Iterable[str], written: Iterable[str]) -> list[str]:
    """Returns the files of an older model's weights that a loader could take in place of the new ones.

    Args:
        existing: The names of the files that are in the folder or repository now.
        written: The names of the files that are about to be written there.

    Returns:
        The names to delete. There are none if only an adapter or a variant is written, as those go with a model.
    """
    new_names = set(written)
    if not any(map(is_weight_file, new_names)):
        return []
    return sorted(name for name in set(existing) - new_names if is_weight_file(name) or name in ADAPTER_FILES)


def holds_tensors(name: str) -> bool:
    """Returns whether the file of this name holds a model's tensors, and is not only an index or a record."""
    return is_weight_file(name) and not name.endswith(".json")


def weight_checksums(folder: Path) -> dict[str, str]:
    """Returns the SHA-256 of each file of tensors in `folder`, by name. A score is tied to its weights by these."""
    checksums = {}
    for path in sorted(folder.iterdir()):
        if holds_tensors(path.name):
            with path.open("rb") as file:
                checksums[path.name] = hashlib.file_digest(file, "sha256").hexdigest()
    return checksums


def check_finite(name: str, tensor: Tensor, source: object) -> None:
    """Raises a ValueError if the weight `name` of `source` has a NaN or an infinity."""
    if tensor.is_meta or not tensor.is_floating_point():
        return
    values = tensor.float() if tensor.element_size() == 1 else tensor  # float8 has no isfinite
    if not torch.isfinite(values).all():
        raise ValueError(
            f"The weights of {source} are not finite: {name} has a NaN or an infinity. Nothing was uploaded. "
            "Publish an earlier checkpoint, or train again with a lower learning rate."
        )


def check_weight_file(path: Path) -> dict[str, int]:
    """Reads a safetensors file, one tensor at a time, to see that it is whole and finite.

    Args:
        path: The file.

    Returns:
        The number of values in each tensor, by name.

    Raises:
        ValueError: If the file is missing, is cut short, or has a value that is not finite.
    """
    sizes = {}
    try:
        with safe_open(path, "pt") as file:
            for name in file.keys():  # noqa: SIM118  (it is no dict, and cannot be iterated)
                tensor = file.get_tensor(name)
                check_finite(name, tensor, path)
                sizes[name] = tensor.numel()
    except (SafetensorError, FileNotFoundError) as error:
        raise ValueError(f"{path} is missing or damaged. Save the model again.") from error
    return sizes
