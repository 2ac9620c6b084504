# Text as bytes, trained for depth. Bring the text with --data.
extends: tiny
vocab_size: 259
hidden_size: 64
num_backbone_layers: 1
train_tokens: 1_000_000
batch_tokens: 2048
shuffle_tokens: 6_000_000
eval_documents: 48
mixed_precision: no

solver: picard
solver_tol: 0.01
gradient: truncated
truncated_steps: 4
residual_penalty: 1.0
train_solver_tol: 0
train_solver_max_iter: 6

learning_rate: 0.03
muon_learning_rate: 0.03
