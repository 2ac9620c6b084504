# This Parcae has the layers of the Attractor model for sequences. It runs about as many loops as that model takes
# iterations in training, and differentiates as many of them.
preset: parcae-tiny
num_prelude_layers: 1
num_coda_layers: 0
num_loops: 24
