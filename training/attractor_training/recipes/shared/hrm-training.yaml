# HRM's repository trains with these values. It also learns when to halt by Q-learning, which we leave out.
extends: trm-inputs
prefix_positions: 1
adam_atan2: true
prefix_learning_rate: 1.0e-4
ema_decay: 0
max_steps: 26_041  # This is 20,000 epochs.
