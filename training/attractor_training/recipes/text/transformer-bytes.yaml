# A Transformer with the parameters and tokens of bytes, tuned as it was.
extends: transformer-tuned
vocab_size: 259
hidden_size: 64
num_prelude_layers: 2
train_tokens: 1_000_000
batch_tokens: 2048
shuffle_tokens: 6_000_000
eval_documents: 48
mixed_precision: no

learning_rate: 0.03
muon_learning_rate: 0.03
