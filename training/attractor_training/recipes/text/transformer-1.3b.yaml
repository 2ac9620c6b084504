# The appendix has no 1.3B model. The shape and the rates are our choice; the tokens are twice the 770M model's.
extends: transformer-770m
preset: transformer-1.3b
data_config: sample-350BT
train_tokens: 123_200_000_000
per_device_train_batch_size: 16
