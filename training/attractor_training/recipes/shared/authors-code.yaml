# These values turn the model of the paper's text into the model of the authors' code.
extends: [trm-inputs, authors-loop]
max_calls: 528  # This is 16 supervision steps.
prefix_learning_rate: 0.01
ema_warmup: false
