# Trains the looped baseline, Parcae, with the layers, the curriculum and the FLOPs of cups.
extends: [transformer-cups, parcae-loop]
