# Trains TRM's loop, with the network and the data of sudoku-cpu.
extends: sudoku-cpu
preset: trm-sudoku-cpu
