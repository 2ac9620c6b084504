# Runs a program of additions among three variables.
extends: sequences
data: sums
sliding_window: 6
max_steps: 1500
start_length: 2
max_length: 20
curriculum_accuracy: 0.8
curriculum_patience: 0
eval_lengths: [20, 48, 1000]
