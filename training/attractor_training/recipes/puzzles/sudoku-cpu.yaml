# Trains 2,700 parameters to solve Sudoku, in minutes on one core.
task: puzzles
preset: sudoku-cpu
data: generated
augment: true
max_steps: 5000
batch_puzzles: 16
supervision_steps: 8
halting: answer
mixed_precision: no
eval_steps: 0
save_steps: 1000
ema_decay: 0.99

learning_rate: 0.003
adam_beta1: 0.9
muon_learning_rate: 0.005  # Twice this rate diverges.
attractor_optimizer: muon
attractor_lr_scale: 1.0
attractor_weight_decay: 0.02
warmup_steps: 20
cooldown_ratio: 0.9
