# Trains the 7M maze model of the paper's text on Maze-Hard, by TRM's protocol.
extends: sudoku-7m
preset: maze-7m
data: sapientinc/maze-30x30-hard-1k
training_first: true
maze_ties: down left right up  # The generated validation mazes break ties as Maze-Hard does.
augment: false
per_device_train_batch_size: 16
