# The models for labelled sequences, the baselines included, have this width, curriculum and optimizer.
task: sequences
hidden_size: 64
intermediate_size: 128
num_attention_heads: 4
max_position_embeddings: 65_536
rope_theta: 100

batch_tokens: 512
start_length: 4
curriculum_accuracy: 0.7
per_device_train_batch_size: 256
mixed_precision: no
eval_steps: 0

learning_rate: 0.01
muon_learning_rate: 0.01
muon_weight_decay: 0.1
cooldown_ratio: 0.3
