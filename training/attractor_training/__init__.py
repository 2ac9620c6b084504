"""Recipes, the training loop, its tasks, and studies."""

from attractor_data.offers import lazily

_HOMES = {
    "load_recipe": "recipes.files",
    "describe": "recipes.plan",
    "train": "",
}
__all__ = list(_HOMES)
__getattr__ = lazily(__name__, _HOMES)
