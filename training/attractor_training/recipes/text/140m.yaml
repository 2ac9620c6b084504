# Trains the paper's 140M Attractor model on FineWeb-Edu.
extends: paper-text
preset: 140m  # The preset holds the architecture, the solver and the gradient.
attractor_optimizer: adamw
attractor_lr_scale: 0.5
attractor_weight_decay: 0.1
