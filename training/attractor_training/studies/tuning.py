"""Gives each system of a study the same few learning rates to choose from, on the first seed's validation score."""

import dataclasses
import logging
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from ..recipes.schema import BackboneRecipe, Recipe
from ..train import train

logger = logging.getLogger(__name__)


def scaled(recipe: Recipe, folder: Path, scale: float, seed: int) -> tuple[Recipe, Path]:
    """With all its rates multiplied, and the folder of that run."""
    rates: dict[str, Any] = {name: scale * getattr(recipe, name) for name in ("learning_rate", "muon_learning_rate")}
    if isinstance(recipe, BackboneRecipe) and recipe.backbone_training != "frozen" and scale != 1:
        rates["backbone_learning_rate"] = scale * recipe.backbone_rate
    folder = folder if scale == 1 else folder.with_name(f"{folder.name},rates=x{scale:g}")
    return dataclasses.replace(recipe, seed=seed, **rates), folder / f"seed-{seed}"


def validation_scores(recipe: Recipe, folder: Path) -> dict[str, float] | None:
    """None if training diverges: that is a result too."""
    try:
        return train(recipe, folder)["validation"]["metrics"]
    except FloatingPointError as error:
        logger.warning("%s diverged. %s", folder, error)
        return None


def best_scale(recipe: Recipe, folder: Path, scales: Sequence[float], seed: int) -> float:
    """By accuracy, and then by that of the cells. Of equals, the first."""

    def score(scale: float) -> tuple[float, float]:
        scores = validation_scores(*scaled(recipe, folder, scale, seed)) or {}
        return scores.get("accuracy", -1), scores.get("cell_accuracy", 0)

    return max(scales, key=score) if len(scales) > 1 else scales[0]
