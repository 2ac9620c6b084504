extends: paper-tiny
num_backbone_layers: 0
num_attractor_layers: 3
solver_init: zero
