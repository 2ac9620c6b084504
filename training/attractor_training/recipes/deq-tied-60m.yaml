# A deep equilibrium model: all layers are iterated, from zero.
extends: 60m
num_backbone_layers: 0
num_attractor_layers: 8
solver_init: zero
