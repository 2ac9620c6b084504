# Trains the paper's 370M Attractor model on FineWeb-Edu.
extends: 140m
preset: 370m
train_tokens: 29_600_000_000
attractor_lr_scale: 0.4
