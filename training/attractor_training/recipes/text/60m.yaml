# Trains the 60M model of the paper's ablations. The paper gives its size and tokens, and the rest is as in 140m.
extends: 140m
preset: 60m
train_tokens: 1_000_000_000
