# Trains a Transformer with the parameters, the curriculum and the FLOPs of cups.
extends: [transformer-sequences, cups-data]
train_flops: 1e12
