# Trains the joint solve of the paper's text at a small width, for the study of grids.
extends: sudoku-narrow
solver_max_iter: 8
phantom_steps: 3
phantom_damping: 0.5
max_calls: 132
train_flops: 4.0e12
supervision_steps: 4
eval_steps: 0
