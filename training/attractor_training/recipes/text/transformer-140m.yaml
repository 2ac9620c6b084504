# Trains the paper's 140M Transformer on FineWeb-Edu.
extends: paper-text
preset: transformer-140m
