# Trains the 7M Sudoku model of the authors' code, which differs from that of their paper's text.
extends: [sudoku-7m, authors-code]
