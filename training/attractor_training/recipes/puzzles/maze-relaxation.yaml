# Trains a network, not the paper's, that learns shortest paths on small generated mazes and finds them at any size.
task: puzzles
preset: maze-relaxation
data: generated
maze_min_path: 12
maze_ties: down left right up  # Maze-Hard breaks ties in this way.
train_puzzles: 10_000
eval_puzzles: 200
max_steps: 1000
batch_puzzles: 16
supervision_steps: 1
halting: answer
mixed_precision: no
eval_steps: 0
ema_decay: 0.9

learning_rate: 0.03
adam_beta1: 0.9
adam_epsilon: 1.0e-8
attractor_lr_scale: 1.0
