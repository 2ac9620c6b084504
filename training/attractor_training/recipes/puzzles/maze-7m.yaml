# The 7M maze model of the paper's text, trained by TRM's protocol. authors-maze-7m is that of their code.
preset: maze-7m
data: sapientinc/maze-30x30-hard-1k
train_puzzles: 1000
training_first: true
maze_ties: down left right up  # as in Maze-Hard, for validation
augment: false
max_steps: 65_104  # TRM's 50,000 epochs
batch_puzzles: 768
per_device_train_batch_size: 16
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
