# The paper's 140M recipe, shrunk to 1.1M parameters. Bring the text with --data.
extends: 140m
data: null
train_tokens: 1_000_000
batch_tokens: 4096
sequence_length: 128
shuffle_tokens: 12_000_000
tokenizer_characters: 5_000_000
eval_documents: 200
eval_steps: 0
save_steps: 200
dataloader_num_workers: 2

vocab_size: 8192
hidden_size: 96
num_attention_heads: 2
num_backbone_layers: 2
max_position_embeddings: 128

# A looser solver than the paper's, which two cores can afford.
solver_tol: 0.01
solver_min_iter: 1
solver_max_iter: 16
adjoint_tol: 0.01
adjoint_min_iter: 1
adjoint_max_iter: 16
