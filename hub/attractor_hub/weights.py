"""Reads files of weights strictly: a damaged or incomplete file raises an error, and no code in a file ever runs."""

import pickle
from pathlib import Path
from typing import Any

import torch
from safetensors import SafetensorError
from safetensors.torch import load_file
from transformers import PreTrainedConfig, PreTrainedModel

# `load_file` and `torch.load` raise any of these for a bad file, depending on where the damage is.
_READ_ERRORS = (SafetensorError, pickle.UnpicklingError, RuntimeError, EOFError, OSError, LookupError, ValueError)
_NAMES_IN_AN_ERROR = 3  # An error lists at most this many of the weights that do not fit.


def load_weights(model_class: Any, source: str, config: PreTrainedConfig, **options: Any) -> PreTrainedModel:
    """Loads a model with `from_pretrained`, but raises where transformers would initialize a weight at random.

    Args:
        model_class: A model class, or an Auto class.
        source: A folder, or a Hub repository.
        config: The model's configuration.
        **options: Further arguments of `from_pretrained`, such as `dtype`.

    Returns:
        The model, with every weight read from `source`.

    Raises:
        ValueError: If the weights are damaged, or if one is missing or has another shape than the model needs.
    """
    options.setdefault("use_kernels", False)  # On a GPU, transformers would fetch code from the Hub and run it.
    try:
        # With `ignore_mismatched_sizes`, a wrong shape is reported, and so gets the same error as a missing weight.
        model, report = model_class.from_pretrained(
            source, config=config, output_loading_info=True, ignore_mismatched_sizes=True, **options
        )
    except SafetensorError as error:
        raise ValueError(f"The weights in {source} are damaged ({error}). Copy or download them again.") from error

    mismatched_names = [name for name, *_shapes in report["mismatched_keys"]]
    unloaded_names = sorted({*report["missing_keys"], *mismatched_names})
    if unloaded_names:
        examples = ", ".join(unloaded_names[:_NAMES_IN_AN_ERROR])
        raise ValueError(f"The weights in {source} do not fit the configuration: {examples}.")
    return model


def read_tensors(path: Path) -> dict[str, Any]:
    """Reads someone else's checkpoint onto the CPU, without running any code that it may hold.

    Args:
        path: A safetensors file, or a file that `torch.save` wrote.

    Returns:
        The saved dictionary. It is a state dict, or a training checkpoint that has a state dict under some key.

    Raises:
        ValueError: If the file is damaged, holds objects that only code could restore, or holds no dictionary.
    """
    try:
        if path.suffix == ".safetensors":
            checkpoint = load_file(path)
        else:
            checkpoint = torch.load(path, map_location="cpu", weights_only=True)
    except _READ_ERRORS as error:
        raise ValueError(
            f"{path} is damaged, or holds more than tensors and would run code if loaded. "
            "Download it again, or save the state dict alone."
        ) from error
    if not isinstance(checkpoint, dict):
        raise ValueError(f"{path} holds no state dict. Save the model's state dict alone.")
    return checkpoint
