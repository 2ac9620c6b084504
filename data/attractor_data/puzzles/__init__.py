"""Sudoku and mazes, read or generated."""
