# A Transformer with the parameters and tokens of tiny, tuned as it was.
extends: transformer-tiny
train_tokens: 3_000_000
learning_rate: 0.03
muon_learning_rate: 0.03
muon_weight_decay: 0.1
