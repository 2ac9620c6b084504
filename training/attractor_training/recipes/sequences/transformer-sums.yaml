# A Transformer with the parameters, curriculum and FLOPs of sums.
extends: transformer-sequences
data: sums
train_flops: 1.5e12
max_length: 24
curriculum_patience: 0
eval_lengths: [24, 48, 1000]
learning_rate: 0.004
muon_learning_rate: 0.004
