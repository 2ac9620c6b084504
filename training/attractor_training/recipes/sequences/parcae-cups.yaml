# The layers of cups, with about as many loops as it has passes in training, and as many of them differentiated.
extends: transformer-cups
preset: parcae-tiny
num_prelude_layers: 1
num_coda_layers: 0
num_loops: 24
