# Trains the 7M Sudoku model of the paper's text on Sudoku-Extreme, by TRM's protocol.
task: puzzles
preset: sudoku-7m
data: sapientinc/sudoku-extreme
train_puzzles: 1000
augment: true
max_steps: 65_104  # This is TRM's 50,000 epochs.
batch_puzzles: 768
per_device_train_batch_size: 192
supervision_steps: 16
halting: head
halting_exploration: 0.1
ema_decay: 0.999
# The authors' 1e-3 is divided by the width and by the batch, which makes it 2.5e-9 in our units.
jacobian_penalty: 0

learning_rate: 1.0e-4
adam_beta1: 0.9
adam_beta2: 0.95
adam_epsilon: 1.0e-8
weight_decay: 1.0
attractor_optimizer: adamw
attractor_lr_scale: 1.0
attractor_weight_decay: 1.0
warmup_steps: 2000
cooldown_ratio: 0
max_grad_norm: 0
