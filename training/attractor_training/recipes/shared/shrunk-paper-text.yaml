# These values shrink one of the paper's runs to two CPU cores, on the user's own text.
extends: two-cores
data: null
train_tokens: 1_000_000
sequence_length: 128
