# Trains a 1.3B Transformer, on twice the tokens of the 770M one. The paper's appendix has no such model, so its shape
# and learning rates are our choice.
extends: transformer-770m
preset: transformer-1.3b
data_config: sample-350BT
train_tokens: 123_200_000_000
per_device_train_batch_size: 16
