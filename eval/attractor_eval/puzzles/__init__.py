"""Runs a grid model over puzzles, and scores it."""

from attractor_data.old_names import moved_names

__getattr__ = moved_names(__name__)
