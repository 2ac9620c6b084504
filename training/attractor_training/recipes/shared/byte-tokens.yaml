# These values give a narrow model whose tokens are the bytes of the text.
vocab_size: 259
hidden_size: 64
train_tokens: 1_000_000
batch_tokens: 2048
shuffle_tokens: 6_000_000
eval_documents: 48
mixed_precision: no
