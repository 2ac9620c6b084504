"""Loads a model's weights, all of them or none."""

import pickle
from pathlib import Path
from typing import Any

import torch
from safetensors import SafetensorError
from safetensors.torch import load_file
from transformers import PreTrainedConfig, PreTrainedModel


def load_weights(model_class: Any, source: str, config: PreTrainedConfig, **options: Any) -> PreTrainedModel:
    """`from_pretrained`, but it refuses to make up weights that are missing or of another shape."""
    try:
        model, report = model_class.from_pretrained(
            source, config=config, output_loading_info=True, ignore_mismatched_sizes=True, **options
        )
    except SafetensorError as error:
        raise ValueError(f"The weights in {source} are damaged ({error}). Copy or download them again.") from error
    if unfit := sorted({*report["missing_keys"], *(key for key, *_ in report["mismatched_keys"])}):
        raise ValueError(f"The weights in {source} do not fit the configuration: {', '.join(unfit[:3])}.")
    return model


def read_tensors(path: Path) -> dict[str, Any]:
    """Somebody else's checkpoint. Nothing in it runs."""
    try:
        safe = path.suffix == ".safetensors"
        stored = load_file(path) if safe else torch.load(path, map_location="cpu", weights_only=True)
    except (SafetensorError, pickle.UnpicklingError, RuntimeError, EOFError, OSError, LookupError, ValueError) as error:
        raise ValueError(
            f"{path} is damaged, or holds more than tensors and would run code if loaded. "
            "Download it again, or save the state dict alone."
        ) from error
    if not isinstance(stored, dict):
        raise ValueError(f"{path} holds no state dict. Save the model's state dict alone.")
    return stored
