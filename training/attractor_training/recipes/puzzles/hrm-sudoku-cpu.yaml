extends: sudoku-cpu
preset: hrm-sudoku-cpu
