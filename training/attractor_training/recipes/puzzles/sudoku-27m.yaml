# Trains the 27M Sudoku model of the paper's text on Sudoku-Extreme, by TRM's protocol.
extends: sudoku-7m
preset: sudoku-27m
per_device_train_batch_size: 48
