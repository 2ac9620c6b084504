# Your own labelled sequences: bring them with --data. 67,000 parameters, for minutes on a CPU.
task: sequences
preset: tiny
hidden_size: 64
intermediate_size: 128
num_attention_heads: 4
num_backbone_layers: 1
max_position_embeddings: 65_536
rope_theta: 100

# Damped iteration. Mixing in more of the past can land on an unstable fixed point, which is a wrong answer.
anderson_window: 1
anderson_beta: 0.8
solver_tol: 0.01
solver_max_iter: 32
solver_block_size: 4
gradient: truncated
truncated_steps: 4
residual_penalty: 1.0

max_steps: 2000
batch_tokens: 512
start_length: 4
curriculum_accuracy: 0.7
curriculum_patience: 80
per_device_train_batch_size: 256
mixed_precision: no
eval_steps: 0

learning_rate: 0.01
muon_learning_rate: 0.01
muon_weight_decay: 0.1
attractor_optimizer: muon
attractor_lr_scale: 1.0
cooldown_ratio: 0.3
