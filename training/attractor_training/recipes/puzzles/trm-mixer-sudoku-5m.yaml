# Trains TRM with an MLP across positions on Sudoku-Extreme, as its repository does.
extends: trm-sudoku-7m
network: mixer
mixer_positions: 97
mixer_intermediate_size: 512
