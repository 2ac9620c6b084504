# The loop of the authors' code, on the network and the data of sudoku-small.
extends: sudoku-small
learned_start: false
fixed_point: latent
solver: anderson_absolute
tolerance_for: batch
phantom_start: point
phantom_steps: 2
phantom_damping: 1.0
