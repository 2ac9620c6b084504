extends: sudoku-7m
preset: trm-sudoku-7m
