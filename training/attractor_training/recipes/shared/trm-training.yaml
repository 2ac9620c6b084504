# TRM's repository trains with these values.
extends: trm-inputs
adam_atan2: true
prefix_learning_rate: 1.0e-4
ema_warmup: false
