# HRM as its repository trains it, but for the Q-learning of when to halt.
extends: sudoku-27m
preset: hrm-sudoku-27m
prefix_positions: 1
padding_token: true
halting_input: first
adam_atan2: true
prefix_learning_rate: 1.0e-4
ema_decay: 0
max_steps: 26_041  # 20,000 epochs
