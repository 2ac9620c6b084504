# These values read a very small corpus ten times. The small vocabulary leaves most of the FLOPs to the layers.
vocab_size: 1024
num_train_epochs: 10
batch_tokens: 2048
eval_steps: 0
