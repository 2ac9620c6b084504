# Trains 10,000 parameters to find shortest paths in small mazes, in minutes on one core.
task: puzzles
preset: maze-cpu
data: generated
train_puzzles: 50_000
eval_puzzles: 200
maze_min_path: 8  # Paths that are shorter than the test's are easier to learn from.
max_steps: 7000
batch_puzzles: 16
supervision_steps: 3
halting: answer
mixed_precision: no
eval_steps: 0
save_steps: 2000
ema_decay: 0.99

learning_rate: 0.004
adam_beta1: 0.9
muon_learning_rate: 0.004
attractor_optimizer: muon
attractor_lr_scale: 1.0
attractor_weight_decay: 0
warmup_steps: 20
cooldown_ratio: 0.7
