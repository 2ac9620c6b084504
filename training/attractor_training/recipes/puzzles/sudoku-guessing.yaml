# Guesses where it cannot tell, and comes to rest only at a right answer. Not the paper's network.
extends: sudoku-cpu
preset: sudoku-guessing
augment: false  # the network treats all such copies alike
max_steps: 6000
supervision_steps: 9
halting_exploration: 0.5
wrong_guesses: 0.15
