# The paper trains its 140M language models, the baselines included, on this data and with this optimizer.
task: text
data: HuggingFaceFW/fineweb-edu
data_config: sample-100BT
train_tokens: 11_200_000_000
batch_tokens: 524_288
sequence_length: 2048
per_device_train_batch_size: 32
device_memory_gb: auto
seed: 42

learning_rate: 0.008
adam_beta1: 0.8
adam_beta2: 0.95
adam_epsilon: 1.0e-10
weight_decay: 0
muon_learning_rate: 0.008
muon_momentum: 0.95
muon_weight_decay: 0.2
warmup_steps: 0
cooldown_ratio: 0.5
max_grad_norm: 1.0
activation_checkpointing: false
