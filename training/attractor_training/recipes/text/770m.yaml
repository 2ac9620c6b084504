# Trains the paper's 770M Attractor model on FineWeb-Edu.
extends: 370m
preset: 770m
train_tokens: 61_600_000_000
per_device_train_batch_size: 8
device_memory_gb: auto  # Setting the micro-batch would otherwise turn this off.
learning_rate: 0.005
muon_learning_rate: 0.006
activation_checkpointing: true
