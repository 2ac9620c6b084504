# Trains 67,000 parameters on the labelled sequences of your --data, in minutes on a CPU.
extends: small-sequences
preset: tiny
num_backbone_layers: 1

# This is damped iteration. Mixing in more of the past can land on an unstable fixed point, which is a wrong answer.
anderson_window: 1
anderson_beta: 0.8
solver_tol: 0.01
solver_max_iter: 32
solver_block_size: 4
gradient: truncated
truncated_steps: 4
residual_penalty: 1.0

max_steps: 2000
curriculum_patience: 80
attractor_optimizer: muon
attractor_lr_scale: 1.0
