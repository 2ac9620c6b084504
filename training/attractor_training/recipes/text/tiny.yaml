# Trains 1.1M parameters on your --data, in minutes on two CPU cores.
extends: [two-cores, tuned-rates, tiny-data]
task: text
preset: tiny
attractor_optimizer: muon
attractor_lr_scale: 1.0
train_solver_tol: 0.05
train_solver_max_iter: 8
