# Trains the 27M maze model of the authors' code, which differs from that of their paper's text.
extends: [maze-27m, authors-code]
