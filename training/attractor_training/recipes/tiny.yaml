# 1.3M parameters: minutes on two CPU cores. Bring the text with --data.
preset: tiny
train_tokens: 2_000_000
batch_tokens: 2048
tokenizer_characters: 10_000_000
eval_documents: 200
eval_steps: 0
save_steps: 200
dataloader_num_workers: 1

learning_rate: 0.008
muon_learning_rate: 0.008
muon_weight_decay: 0.1
attractor_optimizer: muon
attractor_lr_scale: 1.0
train_solver_tol: 0.02
