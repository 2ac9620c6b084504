# The model of the authors' code. sudoku-27m is that of their paper's text.
extends: sudoku-27m
prefix_positions: 16
padding_token: true
halting_input: first
learned_start: false
fixed_point: latent
solver: anderson_absolute
tolerance_for: batch
phantom_start: point
phantom_steps: 2
phantom_damping: 1.0
max_calls: 528  # 16 supervision steps
prefix_learning_rate: 0.01
ema_warmup: false
