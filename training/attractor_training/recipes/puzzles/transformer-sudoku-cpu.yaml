extends: sudoku-cpu
preset: transformer-sudoku-cpu
supervision_steps: 1
