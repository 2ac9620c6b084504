# Trains the model of tiny with a solve to a tolerance in every step, and with the gradient at its fixed point.
extends: [two-cores, tuned-rates, tiny-data]
task: text
preset: tiny
attractor_optimizer: muon
attractor_lr_scale: 1.0
train_solver_tol: 0.05
train_solver_max_iter: 8
