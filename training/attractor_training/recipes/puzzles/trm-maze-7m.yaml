# Trains TRM with attention on Maze-Hard, as its repository does.
extends: [maze-7m, trm-training]
preset: trm-maze-7m
