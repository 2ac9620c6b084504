"""Runs a grid model over Sudoku or mazes (`attempts`), and scores its answers (`puzzle_metric`).

A *grid model* reads a puzzle as a grid of tokens, and applies one network again and again to fill in the answer.
"""
