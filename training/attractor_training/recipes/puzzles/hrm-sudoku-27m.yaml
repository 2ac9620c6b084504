extends: sudoku-27m
preset: hrm-sudoku-27m
