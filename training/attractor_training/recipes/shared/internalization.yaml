# These values train an Attractor model so that one iteration gives nearly the result of a whole solve.
# A step runs two iterations, and differentiates both. The penalty is on how far the second moves the state.
train_solver_tol: 0
train_solver_max_iter: 2
train_residual_penalty: 3.0
gradient: truncated
truncated_steps: 2

attractor_optimizer: muon
attractor_lr_scale: 1.0
