"""Recipes, data, the optimizer, checkpoints and the training loop."""
