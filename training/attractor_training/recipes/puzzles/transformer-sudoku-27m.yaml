extends: sudoku-27m
preset: transformer-sudoku-27m
supervision_steps: 1
halting: answer
