# Trains a small Transformer, which has no loop, on the data of sudoku-cpu.
extends: sudoku-cpu
preset: transformer-sudoku-cpu
supervision_steps: 1
