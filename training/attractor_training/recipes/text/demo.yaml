# Trains the text model of `attractor demo` on Python's language reference, offline, in about a minute on two cores.
task: text
preset: tiny
vocab_size: 1024
tokenizer_pattern: qwen2
data: python-reference
max_steps: 300
batch_tokens: 1024
eval_steps: 0
save_steps: 0
dataloader_num_workers: 1

attractor_optimizer: muon
attractor_lr_scale: 1.0
train_solver_tol: 0.02
