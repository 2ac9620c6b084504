# Trains a 27M Transformer, which has no loop, on Maze-Hard.
extends: maze-27m
preset: transformer-maze-27m
supervision_steps: 1
halting: answer
