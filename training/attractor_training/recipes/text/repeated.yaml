# Trains as tiny does, for ten epochs over a small --data.
extends: [tiny, scarce-text]
train_residual_penalty: 1.0  # This is lower than in tiny, so that the second iteration can do more.
