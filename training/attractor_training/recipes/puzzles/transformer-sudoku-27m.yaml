# Trains a 27M Transformer, which has no loop, on Sudoku-Extreme.
extends: sudoku-27m
preset: transformer-sudoku-27m
supervision_steps: 1
halting: answer
