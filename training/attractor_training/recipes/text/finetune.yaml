# Trains one of our language models, named by --init_from, further on the text or conversations of your --data.
# A model that `pretrained` made is trained with that recipe's task and values, and with a new LoRA.
task: text
preset: saved  # This stands for the kind of the model that init_from names.
train_on: answers
num_train_epochs: 3
batch_tokens: 512
conversation_length: 10_000_000  # So only the model's context limits a conversation.
shuffle_tokens: 1_000_000
per_device_train_batch_size: 16
eval_documents: 200
early_stopping_patience: 5
save_steps: 200
dataloader_num_workers: 1

learning_rate: 0.003
muon_learning_rate: 0.003
muon_weight_decay: 0
attractor_optimizer: muon
attractor_lr_scale: 1.0
attractor_weight_decay: 0
warmup_steps: 3
