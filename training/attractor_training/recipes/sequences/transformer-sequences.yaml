# Trains a Transformer with the parameters, the curriculum and the optimizer of sequences.
extends: small-sequences
preset: transformer-tiny
num_prelude_layers: 2
max_steps: 10_000
curriculum_patience: 400
