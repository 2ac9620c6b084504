"""Which kind of model each preset names."""

from typing import Any

from modeling_attractor import AttractorConfig, AttractorGridConfig, BaselineConfig
from modeling_attractor.configuration_attractor_graft import GraftConfig
from modeling_attractor.configuration_attractor_grid import GRID_PRESETS
from modeling_attractor.configuration_baseline import BASELINE_PRESETS
from modeling_attractor.lm_presets import PRESETS

CONFIG_CLASSES: dict[str, Any] = (
    dict.fromkeys(PRESETS, AttractorConfig)
    | dict.fromkeys(BASELINE_PRESETS, BaselineConfig)
    | dict.fromkeys(GRID_PRESETS, AttractorGridConfig)
    | {"pretrained": GraftConfig}
)
