# Trains an attractor on the pretrained model that --backbone names, on the text or conversations of your --data.
task: pretrained
preset: pretrained
num_train_epochs: 1
batch_tokens: 512
conversation_epochs: 3
conversation_length: 10_000_000  # So only the model's context limits a conversation.
train_on: answers
shuffle_tokens: 1_000_000
per_device_train_batch_size: 4
eval_documents: 32
early_stopping_patience: 5
save_steps: 16
dataloader_num_workers: 1

learning_rate: 0.002
adam_beta1: 0.9
adam_epsilon: 1.0e-8
muon_learning_rate: 0.003  # With a frozen backbone, 0.007 is better.
attractor_optimizer: muon
attractor_lr_scale: 1.0
attractor_weight_decay: 0
warmup_steps: 3
