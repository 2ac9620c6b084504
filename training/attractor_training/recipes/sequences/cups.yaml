# Trains a model to follow a ball through swapped cups.
extends: [sequences, cups-data]
sliding_window: 4
max_steps: 800
