# Trains the 27M Sudoku model of the authors' code, which differs from that of their paper's text.
extends: [sudoku-27m, authors-code]
