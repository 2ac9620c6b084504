# Trains the loop of the authors' code, with the network and the data of sudoku-small.
extends: [sudoku-small, authors-loop]
