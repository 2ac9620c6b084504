# Runs a program of additions among three variables.
extends: sequences
data: sums
sliding_window: 6
max_steps: 1200
max_length: 24
curriculum_patience: 0
eval_lengths: [24, 48, 1000]
learning_rate: 0.004
muon_learning_rate: 0.004
