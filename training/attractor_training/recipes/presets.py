"""Which kind of model each preset names."""

from typing import Any

from attractor_hub.loading import load_config
from modeling_attractor import AttractorConfig, AttractorGridConfig, BaselineConfig
from modeling_attractor.configuration_attractor import PRESETS
from modeling_attractor.configuration_attractor_graft import GraftConfig
from modeling_attractor.configuration_attractor_grid import GRID_PRESETS
from modeling_attractor.configuration_baseline import BASELINE_PRESETS

CONFIG_CLASSES: dict[str, Any] = (
    dict.fromkeys(PRESETS, AttractorConfig)
    | dict.fromkeys(BASELINE_PRESETS, BaselineConfig)
    | dict.fromkeys(GRID_PRESETS, AttractorGridConfig)
    | {"pretrained": GraftConfig}
)
SAVED = "saved"  # stands for whichever kind init_from names


def saved_model(source: str) -> tuple[str, int]:
    """A preset of that language model's kind, and its context."""
    config = load_config(source)
    if isinstance(config, AttractorGridConfig):
        raise ValueError(f"{source} solves puzzles, and reads no text. Train it further with a sudoku or maze recipe.")
    kinds = {BaselineConfig: "transformer-tiny", GraftConfig: "pretrained"}
    return kinds.get(type(config), "tiny"), getattr(config, "max_position_embeddings", None) or 2048
