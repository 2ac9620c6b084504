# Trains the 27M maze model of the paper's text on Maze-Hard, by TRM's protocol.
extends: maze-7m
preset: maze-27m
per_device_train_batch_size: 4
