# Trains the paper's 140M recipe, shrunk to 1.1M parameters, on your --data.
extends: [140m, shrunk-paper-text]
vocab_size: 8192
hidden_size: 96
num_attention_heads: 2
num_backbone_layers: 2
max_position_embeddings: 128

# This solver is looser than the paper's, so that two cores can afford it.
solver_tol: 0.01
solver_min_iter: 1
solver_max_iter: 16
adjoint_tol: 0.01
adjoint_min_iter: 1
adjoint_max_iter: 16
