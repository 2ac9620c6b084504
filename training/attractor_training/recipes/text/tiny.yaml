# 1.1M parameters: minutes on two CPU cores. Bring the text with --data.
preset: tiny
train_tokens: 3_000_000
batch_tokens: 4096
shuffle_tokens: 12_000_000
tokenizer_characters: 5_000_000
eval_documents: 200
eval_steps: 0
save_steps: 200
dataloader_num_workers: 2

learning_rate: 0.03
muon_learning_rate: 0.03
muon_weight_decay: 0.1
attractor_optimizer: muon
attractor_lr_scale: 1.0
train_solver_tol: 0.05
train_solver_max_iter: 8
