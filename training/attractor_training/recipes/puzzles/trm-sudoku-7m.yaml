# Trains TRM with attention on Sudoku-Extreme, as its repository does.
extends: [sudoku-7m, trm-training]
preset: trm-sudoku-7m
