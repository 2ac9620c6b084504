# TRM with attention, as its repository trains it.
extends: sudoku-7m
preset: trm-sudoku-7m
prefix_positions: 16
padding_token: true
halting_input: first
adam_atan2: true
prefix_learning_rate: 1.0e-4
ema_warmup: false
