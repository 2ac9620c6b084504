# Trains a deep equilibrium model with the size and the tokens of paper-tiny.
extends: [paper-tiny, deep-equilibrium]
num_attractor_layers: 3
