# Trains the paper's looped baseline, Parcae, at 370M.
extends: transformer-370m
preset: parcae-370m
