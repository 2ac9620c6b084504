extends: sudoku-cpu
preset: trm-sudoku-cpu
