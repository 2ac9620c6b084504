# Trains a small model for depth on the bytes of your --data.
extends: [tiny-solved, byte-tokens]
num_backbone_layers: 1

solver: picard
solver_tol: 0.01
gradient: truncated
truncated_steps: 4
residual_penalty: 1.0
train_solver_tol: 0
train_solver_max_iter: 6
