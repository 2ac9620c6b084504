# These learning rates were tuned for models of 1.1M parameters on this many tokens.
train_tokens: 3_000_000
learning_rate: 0.03
muon_learning_rate: 0.03
muon_weight_decay: 0.1
