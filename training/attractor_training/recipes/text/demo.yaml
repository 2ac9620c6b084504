# About a minute on two CPU cores, offline, on the language reference that Python ships.
preset: tiny
vocab_size: 1024
data: python-reference
max_steps: 300
batch_tokens: 1024
eval_steps: 0
save_steps: 0
dataloader_num_workers: 1

attractor_optimizer: muon
attractor_lr_scale: 1.0
train_solver_tol: 0.02
