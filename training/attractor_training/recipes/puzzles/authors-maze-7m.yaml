# Trains the 7M maze model of the authors' code, which differs from that of their paper's text.
extends: [maze-7m, authors-code]
