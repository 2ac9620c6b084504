# Trains the paper's 370M Transformer on FineWeb-Edu.
extends: transformer-140m
preset: transformer-370m
train_tokens: 29_600_000_000
