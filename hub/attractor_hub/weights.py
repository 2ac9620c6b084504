"""Loads a model's weights, all of them or none."""

from typing import Any

from safetensors import SafetensorError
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
