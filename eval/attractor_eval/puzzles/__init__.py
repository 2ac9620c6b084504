"""Runs a grid model over puzzles, and scores it."""
