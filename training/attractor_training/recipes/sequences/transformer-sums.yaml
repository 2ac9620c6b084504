# Trains a Transformer with the parameters, the curriculum and the FLOPs of sums.
extends: [transformer-sequences, sums-data]
train_flops: 1.5e12
