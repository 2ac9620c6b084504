# Trains the paper's network and gradient at an eighth of the width and with short steps, on easy generated Sudoku.
task: puzzles
preset: sudoku-7m
hidden_size: 64
intermediate_size: 96
num_attention_heads: 4
rope_theta: 17.7  # This gives one rotation a period of 9 cells, so that a head can find a column.
attractor_output_scale: 0.25
solver_max_iter: 1
phantom_steps: 2
phantom_damping: 1.0
jacobian_penalty: 0
max_calls: 48

data: generated
sudoku_clues: 61
train_puzzles: 2000
augment: true
max_steps: 1000
batch_puzzles: 12
supervision_steps: 2
mixed_precision: no
eval_steps: 250
ema_decay: 0.99

learning_rate: 0.003
adam_beta1: 0.9
muon_learning_rate: 0.01
attractor_optimizer: muon
attractor_lr_scale: 1.0
attractor_weight_decay: 0.02
warmup_steps: 20
