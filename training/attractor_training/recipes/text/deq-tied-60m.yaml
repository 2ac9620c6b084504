# Trains a deep equilibrium model with the size and the data of 60m.
extends: [60m, deep-equilibrium]
num_attractor_layers: 8
