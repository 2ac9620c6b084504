# The authors' code solves for the latent state alone, from a fixed start, with one tolerance for the whole batch.
learned_start: false
fixed_point: latent
solver: anderson_absolute
tolerance_for: batch
phantom_start: point
phantom_steps: 2
phantom_damping: 1.0
