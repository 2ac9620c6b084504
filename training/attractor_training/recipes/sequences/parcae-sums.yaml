# Trains the looped baseline, Parcae, with the layers, the curriculum and the FLOPs of sums.
extends: [transformer-sums, parcae-loop]
