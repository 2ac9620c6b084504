# Trains the paper's looped baseline, Parcae, at 770M.
extends: transformer-770m
preset: parcae-770m
activation_checkpointing: true
