# Trains HRM's loop, with the network and the data of sudoku-cpu.
extends: sudoku-cpu
preset: hrm-sudoku-cpu
