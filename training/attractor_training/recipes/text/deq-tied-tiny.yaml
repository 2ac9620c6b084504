extends: paper-tiny
num_backbone_layers: 0
num_attractor_layers: 3
solver_init: zero

# With the settings of an attractor, which has a backbone to lean on, these layers hardly learn.
attractor_output_scale: 0.1
attractor_optimizer: muon
attractor_lr_scale: 1.0
