# Trains a model to run a program of additions among three variables.
extends: [sequences, sums-data]
sliding_window: 6
max_steps: 1200
