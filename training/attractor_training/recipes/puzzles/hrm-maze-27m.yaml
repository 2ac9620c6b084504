# Trains HRM on Maze-Hard as its repository does, but without the Q-learning of when to halt.
extends: [maze-27m, hrm-training]
preset: hrm-maze-27m
