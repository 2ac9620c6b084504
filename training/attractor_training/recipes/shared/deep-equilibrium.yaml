# A deep equilibrium model has no backbone. All of its layers are iterated, starting from zero.
num_backbone_layers: 0
solver_init: zero

# With the settings of an attractor, which has a backbone to lean on, these layers hardly learn.
attractor_output_scale: 0.1
attractor_optimizer: muon
attractor_lr_scale: 1.0
