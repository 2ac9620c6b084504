# A Transformer with the parameters, curriculum and FLOPs of cups.
extends: transformer-sequences
data: cups
num_attention_heads: 1
train_flops: 1e12
max_length: 24
curriculum_patience: 0
eval_lengths: [24, 48, 1000]
