# Trains HRM on Sudoku-Extreme as its repository does, but without the Q-learning of when to halt.
extends: [sudoku-27m, hrm-training]
preset: hrm-sudoku-27m
