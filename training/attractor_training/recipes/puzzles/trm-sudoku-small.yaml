# Trains TRM's loop, with the network and the data of sudoku-small. The tolerance only judges whether it converged.
extends: sudoku-small
learned_start: false
fixed_point: latent
solver_max_iter: 0
phantom_steps: 6
phantom_damping: 1.0
