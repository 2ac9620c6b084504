# Teaches a frozen pretrained model your own task from worked examples: questions with a step after each sentence.
task: worked_examples
preset: steps
backbone_training: frozen

# The run ends sooner than this if it learns the task, or gets stuck.
max_steps: 5000
batch_tokens: 1000
start_length: 4
per_device_train_batch_size: 256
eval_steps: 0
eval_sequences: 100

learning_rate: 0.005
adam_beta1: 0.9
muon_learning_rate: 0.015
muon_momentum: 0.9
attractor_optimizer: muon
attractor_lr_scale: 1.0
attractor_weight_decay: 0.05
warmup_steps: 20
cooldown_ratio: 0.6
