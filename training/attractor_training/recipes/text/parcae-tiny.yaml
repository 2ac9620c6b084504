# Trains the looped baseline, Parcae, with the size and the tokens of paper-tiny.
extends: transformer-tiny
preset: parcae-tiny
