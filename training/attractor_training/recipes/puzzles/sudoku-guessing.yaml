# Trains a network, not the paper's, that guesses where it cannot tell and comes to rest only at a right answer.
extends: sudoku-cpu
preset: sudoku-guessing
augment: false  # The network treats all permuted copies of a puzzle alike.
max_steps: 6000
supervision_steps: 9
halting_exploration: 0.5
wrong_guesses: 0.15
