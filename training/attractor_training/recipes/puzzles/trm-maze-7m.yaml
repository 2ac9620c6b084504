# TRM with attention, as its repository trains it.
extends: maze-7m
preset: trm-maze-7m
prefix_positions: 16
padding_token: true
halting_input: first
adam_atan2: true
prefix_learning_rate: 1.0e-4
ema_warmup: false
