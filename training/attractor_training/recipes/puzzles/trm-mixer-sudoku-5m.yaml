# TRM with an MLP across positions, as its repository trains it.
extends: trm-sudoku-7m
network: mixer
mixer_positions: 97
mixer_intermediate_size: 512
