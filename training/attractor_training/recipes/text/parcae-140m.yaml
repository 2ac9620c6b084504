# Trains the paper's looped baseline, Parcae, at 140M.
extends: transformer-140m
preset: parcae-140m
