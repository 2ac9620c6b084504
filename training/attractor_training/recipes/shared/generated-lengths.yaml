# A model learns generated sequences up to a length of 24, and is also validated far beyond that.
max_length: 24
curriculum_patience: 0
eval_lengths: [24, 48, 1000]
