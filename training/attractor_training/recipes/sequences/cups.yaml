# Follows a ball through swapped cups.
extends: sequences
data: cups
num_attention_heads: 1
sliding_window: 4
max_steps: 800
max_length: 24
curriculum_patience: 0
eval_lengths: [24, 48, 1000]
