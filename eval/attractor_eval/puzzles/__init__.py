"""Runs a grid model over Sudoku or mazes (`attempts`), and scores its answers (`puzzle_metric`)."""
