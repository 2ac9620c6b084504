# Trains the paper's 770M Transformer on FineWeb-Edu.
extends: transformer-140m
preset: transformer-770m
train_tokens: 61_600_000_000
learning_rate: 0.006
